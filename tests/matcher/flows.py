"""Worlds and commands for the property tests.

A command is made from a few bytes, one for each choice, and from the model's state, so that it can
aim at a live order. Zero is always the plainest choice, which is what Hypothesis shrinks towards.
"""

from hypothesis import strategies as st

from exchange_protocol.codes import (
    ALL_SYMBOLS,
    MAX_ORDER_ID,
    MAX_PRICE,
    MAX_QUANTITY,
    MAX_REFILLS,
    Flag,
    Kind,
    Phase,
    SelfTrade,
    TimeInForce,
)
from tests.matcher.pair import ACCOUNTS, World
from tests.model_types import Limits, Listing, Terms

DICE = 24  # bytes for one command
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
    "kind": [0, 8, 31, 32, 48, 255],
    "side": [2, 255],
    "tif": [4, 255],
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
        return Terms(*limits(), pick(0, 0, 4), *fees, stp, pick({}, {0: Limits(*limits())}))

    prices, is_limited = pick(*PRICES), pick(False, False, True)
    listings = [
        Listing(pick(1, 1, 5), pick(0, *prices), pick(0, 0, 0, 20_000, 55_555, 10**6))
        for _ in range(pick(1, 1, 2, 3))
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
        "tif": dice.pick([TimeInForce.GTC] * 6 + [TimeInForce.DAY, TimeInForce.FOK, *TimeInForce]),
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


def next_command(data, world, model, number):
    dice = Dice(data)
    symbol = dice.pick(range(len(world.listings)))
    lot, phase = world.listings[symbol].lot, model.markets[symbol].phase
    named = {"symbol": symbol, "account": dice.pick(range(len(world.terms)))}
    named |= {"client_order_id": dice.pick(IDS), "request": number + 1, "time_ns": 10**18 + number}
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
    for percent in (6, 2):
        if dice.chance(percent):
            name = dice.pick(list(GARBAGE))
            command[name] = dice.pick(GARBAGE[name])
    command = named | command
    if command["kind"] == Kind.MODIFY:
        order = model.live.get((command["account"], command["symbol"], command["client_order_id"]))
    return command | {"quantity": lot} if _is_endless(command, order) else command
