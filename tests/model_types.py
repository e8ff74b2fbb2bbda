"""What the model in model.py is made of. Zero means "none" or "no limit" throughout."""

from collections import namedtuple
from dataclasses import dataclass, field

from exchange_protocol.codes import MAX_PRICE, PARTS, Phase, ReportFlag, SelfTrade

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

    @property
    def key(self):
        return self.account, self.symbol, self.client_order_id

    @property
    def report_flags(self):
        return self.flags | ReportFlag.WAITING if self.stop_price else self.flags

    @property
    def rank(self):
        """The lowest goes first: the highest bid or sell stop, the lowest ask or buy stop."""
        if self.stop_price:
            return -self.stop_price if self.side else self.stop_price, self.venue_id
        return self.price if self.side else -self.price, self.venue_id


@dataclass
class Holding:
    """`cash` is in ticks and before fees. `cost` and the fees are in millionths of a tick."""

    quantity: int = 0
    volume: int = 0
    cash: int = 0
    cost: int = 0
    maker_fees: int = 0
    taker_fees: int = 0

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
    """One symbol. Its queues are bids, asks, buy stops and sell stops, each sorted by rank."""

    def __init__(self, symbol, listing):
        self.symbol, self.listing, self.lot = symbol, listing, listing.lot
        self.queues = [], [], [], []
        self.phase = Phase.OPEN
        self.first_id = self.last_id = symbol << 48
        self.last_price = self.trades = self.order_events = self.phase_changes = 0

    def next_id(self):
        self.last_id += 1
        return self.last_id

    def orders(self):
        return [order for queue in self.queues for order in queue]

    def queue_of(self, order):
        return self.queues[order.side + 2 * bool(order.stop_price)]

    def band(self):
        anchor = self.last_price or self.listing.reference_price
        if not (anchor and self.listing.band_ppm):
            return range(1, MAX_PRICE + 1)
        width = anchor * self.listing.band_ppm // PARTS
        return range(anchor - width, anchor + width + 1)

    def clearing(self):
        """The auction's price, its volume, and the excess of buying over selling there."""
        bids, asks = self.queues[:2]
        if not (bids and asks and bids[0].price >= asks[0].price):
            return 0, 0, 0
        anchor = self.last_price or self.listing.reference_price
        crossed = range(asks[0].price, bids[0].price + 1)
        bids, asks = ([o for o in queue if o.price in crossed] for queue in (bids, asks))
        # Totals change only beside an order's price, so the best tick is there or at the anchor.
        ticks = {order.price + step for order in bids + asks for step in (-1, 0, 1)} | {anchor}
        outcomes = []
        for price in filter(crossed.__contains__, ticks):
            buying = sum(order.remaining for order in bids if order.price >= price)
            selling = sum(order.remaining for order in asks if order.price <= price)
            volume, excess = min(buying, selling), buying - selling
            outcomes.append((-volume, abs(excess), abs(price - anchor), price, excess))
        volume, _, _, price, excess = min(outcomes)
        return price, -volume, excess
