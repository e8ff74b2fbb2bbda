"""What the model in model.py is made of. Zero means "none" or "no limit" throughout."""

from collections import namedtuple
from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil

from exchange_protocol.codes import MAX_PRICE, PARTS, Phase, ReportFlag, SelfTrade, TimeInForce

TRAILING, HELD, AT_OPEN, AT_CLOSE = 4, 5, 6, 7  # a market's queues, after the book and the stops
COMMAND_FIELDS = [
    "kind", "side", "tif", "flags", "stp", "phase", "symbol", "quantity", "display",
    "client_order_id", "price", "stop_price", "request", "time_ns", "account", "refusal",
    "open_elsewhere",
]  # fmt: skip
Report = namedtuple(
    "Report",
    "kind side reason flags account symbol quantity remaining client_order_id price filled "
    "request time_ns venue_id",
)
Event = namedtuple(
    "Event", "kind side symbol phase sequence time_ns price quantity order_id trade_id imbalance"
)


@dataclass(frozen=True)
class Listing:
    lot: int = 1
    reference_price: int = 0
    band_ppm: int = 0
    unit: Fraction = Fraction(1)  # of a share, that 1 stands for
    most_trailing: int = 1024


@dataclass(frozen=True)
class Limits:
    max_order_quantity: int = 0
    max_order_value: int = 0
    max_position: int = 0


@dataclass(frozen=True)
class Terms(Limits):
    max_open_orders: int = 0
    maker_fee_ppm: int = 0
    taker_fee_ppm: int = 0
    stp: SelfTrade = SelfTrade.NONE
    symbols: dict = field(default_factory=dict)  # Limits by symbol, over the account's
    cash: Fraction | None = None
    margin: Fraction = Fraction(1)
    short_selling: bool = True

    def limits(self, symbol):
        if symbol not in self.symbols:
            return self
        own = vars(self.symbols[symbol])
        return Limits(**{name: value or getattr(self, name) for name, value in own.items()})


@dataclass(eq=False, slots=True)
class Order:
    account: int
    symbol: int
    client_order_id: int
    side: int
    tif: int
    flags: int
    stp: int
    price: int
    stop_price: int  # while it waits
    display: int
    remaining: int
    shown: int = 0
    filled: int = 0
    venue_id: int = 0
    first_id: int = 0
    last_stop: int = 0  # which stays after it has triggered
    value: int = 0  # the price at which it uses buying power
    trail: int = 0
    trail_ppm: int = 0
    mark: int = 0
    expire_ns: int = 0
    reduce_only: bool = False
    is_held: bool = False
    partner: "Order | None" = None
    entry: "Order | None" = None
    exits: list = field(default_factory=list)
    queue: list | None = None
    rank: tuple = ()  # the lowest in a queue goes first

    @property
    def key(self):
        return self.account, self.symbol, self.client_order_id

    @property
    def report_flags(self):
        waiting, held = ReportFlag.WAITING * bool(self.stop_price), ReportFlag.HELD * self.is_held
        return self.flags | waiting | held | ReportFlag.REDUCE_ONLY * self.reduce_only

    @property
    def is_public(self):
        return not (self.stop_price or self.is_held or self.tif >= TimeInForce.OPG)

    @property
    def is_trailing(self):
        return bool(self.trail or self.trail_ppm)

    @property
    def counts(self):
        """Towards limits and cash. A pair counts as its limit order."""
        return not (self.is_held or (self.stop_price and self.partner))


def trailing_stop(side, mark, trail, trail_ppm):
    distance = trail + ceil(Fraction(mark * trail_ppm, PARTS))
    return mark - distance if side else mark + distance


@dataclass
class Holding:
    """`cash` is in ticks and before fees. `cost` and the fees are in millionths of a tick."""

    quantity: int = 0
    volume: int = 0
    cash: int = 0
    cost: int = 0
    maker_fees: int = 0
    taker_fees: int = 0

    def against(self, side):
        return max(0, self.quantity if side else -self.quantity)

    def trade(self, bought, price):
        held = abs(self.quantity)
        closed = min(held, abs(bought)) if bought * self.quantity < 0 else 0
        if closed:
            self.cost -= self.cost if closed == held else self.cost // held * closed
        self.cost += (abs(bought) - closed) * price * PARTS
        self.quantity += bought
        self.volume += abs(bought)
        self.cash -= bought * price


class Market:
    """One symbol. Its queues are bids, asks, buy stops, sell stops and four more, each by rank."""

    def __init__(self, symbol, listing):
        self.symbol, self.listing, self.lot = symbol, listing, listing.lot
        self.queues = [[] for _ in range(8)]
        self.phase = Phase.OPEN
        self.first_id = self.last_id = symbol << 48
        self.last_price = self.trades = self.order_events = self.phase_changes = 0

    def next_id(self):
        self.last_id += 1
        return self.last_id

    def orders(self):
        return [order for queue in self.queues for order in queue]

    @property
    def anchor(self):
        return self.last_price or self.listing.reference_price

    def mark(self):
        bid, ask = (queue[0].price if queue else None for queue in self.queues[:2])
        if bid and ask and bid >= ask:
            return self.last_price
        return min(max(self.last_price, bid or 0), ask or MAX_PRICE)

    def band(self):
        anchor = self.last_price or self.listing.reference_price
        if not (anchor and self.listing.band_ppm):
            return range(1, MAX_PRICE + 1)
        width = anchor * self.listing.band_ppm // PARTS
        return range(anchor - width, anchor + width + 1)

    def clearing(self):
        """The auction's price, its volume, and the excess of buying over selling there."""
        bids, asks = self.queues[:2]
        if not (bids and asks and (bids[0].price or MAX_PRICE) >= asks[0].price):
            return 0, 0, 0
        anchor, limits = self.anchor, {order.price for order in bids + asks} - {0}
        if anchor and not (bids[0].price or asks[0].price):
            limits.add(anchor)
        # Totals change only beside an order's price, so the best tick is there or at the anchor.
        ticks = {price + step for price in limits for step in (-1, 0, 1)} | {anchor}
        outcomes = []
        for price in (each for each in ticks if limits and min(limits) <= each <= max(limits)):
            buying = sum(each.remaining for each in bids if (each.price or MAX_PRICE) >= price)
            selling = sum(each.remaining for each in asks if each.price <= price)
            volume, excess = min(buying, selling), buying - selling
            outcomes.append((-volume, abs(excess), abs(price - anchor), price, excess))
        volume, _, _, price, excess = min(outcomes, default=(0,) * 5)
        return (price, -volume, excess) if volume else (0, 0, 0)
