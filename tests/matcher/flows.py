"""Worlds and commands for the property tests.

A command is made from a few bytes, one for each choice, and from the model's state, so that it can
aim at a live order. Zero is always the plainest choice, which is what Hypothesis shrinks towards.
"""

from fractions import Fraction

from hypothesis import strategies as st

from exchange_protocol.codes import (
    ALL_SYMBOLS,
    MAX_ORDER_ID,
    MAX_PRICE,
    MAX_QUANTITY,
    MAX_REFILLS,
    Flag,
    Instruction,
    Kind,
    Phase,
    SelfTrade,
    TimeInForce,
)
from tests.matcher.pair import ACCOUNTS, World
from tests.model_types import Limits, Listing, Terms

START_NS = 10**18
DICE = 40  # bytes for one command
NARROW = tuple(range(97, 104))
PRICES = [
    NARROW,
    NARROW[:3],
    (80, 90, 95, 99, 100, 104, 110, 125),
    (1, 2, 3, 4),
    tuple(range(MAX_PRICE - 4, MAX_PRICE + 1)),
    tuple(range(2**36 - 3, 2**36 + 3)),  # neighbours that share no node of the trie
    (1, 63, 64, 4095, 4096, 2**18, 2**24 + 1, 2**36, MAX_PRICE - 64, MAX_PRICE),
]
IDS = [*range(1, 25), 0, 2**32, 2**32 + 1, 2**63 - 1, 2**63, MAX_ORDER_ID - 1, MAX_ORDER_ID]
GARBAGE = {
    "kind": [0, 8, Kind.TICK, 31, 32, 48, 255],
    "side": [2, 255],
    "tif": [4, 7, 255],
    "flags": [1, 2, 3, 4, 8, 12, 24, 48, 64, 128, 255],
    "stp": [5, 255],
    "phase": [4, 255],
    "symbol": [3, 9999, ALL_SYMBOLS],
    "quantity": [0, 1, 7, MAX_QUANTITY],
    "display": [1, 7, MAX_QUANTITY],
    "price": [0, 1, -1, MAX_PRICE + 1, 2**63 - 1, -(2**63)],
    "stop_price": [1, -1, MAX_PRICE + 1, 2**63 - 1, -(2**63)],
    "account": [ACCOUNTS - 1, ACCOUNTS, 0xFFFF],
    "refusal": [21, 23],
    "open_elsewhere": [1, 2, 2**32 - 1],
}


@st.composite
def worlds(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    def limits():
        value = min(prices[len(prices) // 2] * 8, 10**18)
        return pick(0, 0, 9), pick(0, 0, value, 10**18), pick(0, 0, 15, 2**33)

    def terms():
        fees = pick(0, -20, 250, -(10**6)), pick(0, 1, 300, 10**6)
        stp = pick(SelfTrade.NONE, *list(SelfTrade)[1:])
        if not is_limited:
            return Terms(0, 0, 0, 0, *fees, stp)
        cash = pick(None, *(Fraction(min(prices[len(prices) // 2] * n, 10**12)) for n in (15, 60)))
        money = cash, pick(Fraction(1), Fraction(5, 2)), pick(True, True, True, False)
        if pick(True, False):
            return Terms(0, 0, 0, 0, *fees, stp, {}, *money)
        return Terms(*limits(), pick(0, 0, 4), *fees, stp, pick({}, {0: Limits(*limits())}), *money)

    prices, is_limited = pick(*PRICES), pick(False, True)
    most_trailing = pick(1024, 1024, 1)
    listings = [
        Listing(lot, pick(0, *prices), pick(0, 0, 0, 20_000, 55_555, 10**6), unit, most_trailing)
        for _ in range(pick(1, 1, 2, 3))
        for lot, unit in [pick((1, Fraction(1)), (5, Fraction(1)), (1, Fraction(1, 4)))]
    ]
    return World(
        listings=tuple(listings),
        terms=tuple(terms() for _ in range(pick(3, 2, 4))),
        capacity=pick(1000, 1000, 1000, 12, 4, 1),
        buffers=(pick(8192, 1, 2, 3), pick(8192, 1, 2, 5)),
        publishes=pick(True, True, True, False),
        most_refills=pick(MAX_REFILLS, MAX_REFILLS, 0, 2),
        prices=prices,
    )


class Dice:
    def __init__(self, data):
        self._bytes = iter(data)

    def pick(self, choices):
        return choices[next(self._bytes) % len(choices)]

    def chance(self, percent):
        return next(self._bytes) >= 256 - 2.56 * percent


def _quantity(dice, lot):
    return dice.pick([*range(1, 13)] * 4 + [25, 40, MAX_QUANTITY // lot]) * lot


def _new(dice, world, lot):
    side, quantity = dice.pick([0, 1]), _quantity(dice, lot)
    # Most orders keep to their own end of the range, so that there is a book to trade with.
    prices = world.prices[::-1] if side else world.prices
    command = {
        "kind": Kind.NEW,
        "side": side,
        "quantity": quantity,
        "price": dice.pick(prices + prices[: len(prices) // 2 + 1]),
        "tif": dice.pick(
            [TimeInForce.GTC] * 9 + [TimeInForce.DAY, TimeInForce.FOK] * 2 + list(TimeInForce)
        ),
        "stp": dice.pick([SelfTrade.DEFAULT] * 4 + list(SelfTrade)),
    }
    if dice.chance(20):
        command["stop_price"] = dice.pick(prices)
    if dice.chance(15):
        return command | {"flags": Flag.MARKET, "price": 0}
    if dice.chance(30 if command["tif"] < TimeInForce.IOC else 2):
        command["display"] = max(dice.pick([1, 2, 3, 20]), quantity // lot // 20) * lot
    return command | {"flags": Flag.POST_ONLY if dice.chance(8) else 0}


def _modify(dice, world, lot, order):
    mode = dice.pick([0, 0, Flag.KEEP_QUANTITY, Flag.TOTAL_QUANTITY, Flag.REDUCE_BY])
    command = {"kind": Kind.MODIFY, "flags": mode, "quantity": _quantity(dice, lot)}
    if dice.chance(50):
        command["price"] = dice.pick(world.prices)
    else:
        command["flags"] |= Flag.KEEP_PRICE
    if dice.chance(50 if order and order.stop_price else 2):
        command["stop_price"] = dice.pick(world.prices)
    return command


def _instructions(flags=0, trail=0, trail_ppm=0, expire_ns=0):
    fields = {"side": flags, "quantity": trail_ppm, "client_order_id": trail, "price": expire_ns}
    return {"kind": Kind.INSTRUCTIONS, **fields}


def _trail(dice, world):
    step = world.prices[1] - world.prices[0]
    return dice.pick(
        [{"trail": step}, {"trail": 2 * step}, {"trail_ppm": 15_000}, {"trail_ppm": 400_000}]
    )


def _lead(dice, world, command, order):
    """The frames before a command, which is changed to suit them."""
    if command["kind"] == Kind.MODIFY and dice.chance(70 if order and order.is_trailing else 2):
        command |= {"flags": command["flags"] | Flag.KEEP_PRICE, "stop_price": 0}
        return [_instructions(**_trail(dice, world))]
    if command["kind"] != Kind.NEW:
        return []
    style = dice.pick(["plain"] * 6 + ["bracket", "pair", "bracket", "trailing", "reduce"])
    terms = (
        {"expire_ns": command["time_ns"] + dice.pick([30, 8, 60, 0])}
        if command["tif"] == TimeInForce.GTD
        else {}
    )
    flags = Instruction.REDUCE_ONLY * (
        style == "reduce" or dice.chance(4 if style == "bracket" else 25 * (style != "plain"))
    )
    legs, half = [], len(world.prices) // 2
    ends = dice.pick(world.prices[:half]), dice.pick(world.prices[half:])
    take, stop = ends if bool(command["side"]) != (style == "pair") else ends[::-1]
    if style == "trailing":
        terms |= _trail(dice, world)
        command |= {"flags": Flag.MARKET, "price": 0, "stop_price": 0, "display": 0}
    elif style == "pair":
        flags |= Instruction.OCO
        command |= {"flags": 0, "price": take, "stop_price": 0}
    elif style == "bracket" and dice.chance(80):
        legs.append({"price": dice.pick([take] * 9 + [stop])})
    if style == "pair" or (style == "bracket" and dice.chance(80)):
        legs.append({"stop_price": stop, "price": dice.pick([0, 0, stop, take])})
    for leg in legs:
        leg |= {
            "kind": Kind.LEG,
            "client_order_id": dice.pick([*range(100, 350), 1]),
            "tif": dice.pick([0, 0, 1]),
        }
    return [_instructions(flags, **terms), *legs] if flags or terms or legs else []


def _bulk(dice, symbol):
    return {
        "kind": dice.pick([Kind.MASS_CANCEL] * 5 + [Kind.RESET_POSITIONS] * 2 + [Kind.RESET]),
        "symbol": dice.pick([symbol, ALL_SYMBOLS]),
        "flags": dice.pick([0, Flag.ONE_SIDE]),
        "side": dice.pick([0, 1]),
    }


def _is_endless(command, order):
    """A million slices are allowed, but take the model too long. test_large.py has that case."""
    display = order.display if order else command.get("display", 0)
    return display and 1000 < command.get("quantity", 0) // display <= 2**20


def next_frames(data, world, model, number):
    """A command, after any frames that lead up to it."""
    dice = Dice(data)
    symbol = dice.pick(range(len(world.listings)))
    lot, phase = world.listings[symbol].lot, model.markets[symbol].phase
    named = {"symbol": symbol, "account": dice.pick(range(len(world.terms)))}
    named |= {
        "client_order_id": dice.pick(IDS),
        "request": number + 1,
        "time_ns": START_NS + number,
    }
    order = None
    if dice.chance({Phase.OPEN: 4, Phase.AUCTION: 12}.get(phase, 50)):
        after = [Phase.AUCTION] * 3 if phase == Phase.OPEN else [Phase.OPEN] * 4
        command = {"kind": Kind.PHASE, "phase": dice.pick(after + list(Phase))}
        command["symbol"] = dice.pick([symbol, symbol, ALL_SYMBOLS])
    elif dice.chance(2):
        command = _bulk(dice, symbol)
    elif dice.chance(30):
        if dice.chance(95) and (orders := model.markets[symbol].orders()):
            order = dice.pick(orders)
            named |= {"account": order.account, "client_order_id": order.client_order_id}
        command = _modify(dice, world, lot, order) if dice.chance(75) else {"kind": Kind.CANCEL}
    else:
        command = _new(dice, world, lot)
    command = named | command
    if lead := _lead(dice, world, command, order):
        command["flags"] |= Flag.EXTENDED
    for percent in (6, 2):
        if dice.chance(percent):
            name, frame = dice.pick(list(GARBAGE)), dice.pick([command, *lead[1:]])
            frame[name] = dice.pick(GARBAGE[name])
    if command["kind"] == Kind.MODIFY:
        order = model.live.get((command["account"], command["symbol"], command["client_order_id"]))
    order = order.partner if order and order.partner and order.partner.display else order
    return [*lead, command | {"quantity": lot} if _is_endless(command, order) else command]
