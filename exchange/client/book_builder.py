"""A copy of one symbol's visible book, built from the order-by-order channel."""

from decimal import Decimal, localcontext

from exchange.client.events import Event, OrderEvent, RestingOrder, Snapshot, Uncross
from exchange.client.results import SIDES, Depth, Level, SideName
from exchange_protocol.errors import ExchangeError
from exchange_protocol.prices import EXACT, Amount


class BookBuilder:
    """Give it every event of a feed with the "orders" channel; it ignores what is not its own."""

    def __init__(self, symbol: str) -> None:
        self.symbol = symbol.strip().upper()
        self.sequence: int | None = None  # until the first snapshot
        self._queues: dict[SideName, dict[Decimal, dict[int, Amount]]] = {
            side: {} for side in SIDES
        }

    def apply(self, event: Event) -> None:
        if event.symbol != self.symbol:
            return
        if isinstance(event, Snapshot):
            self._queues = {side: {} for side in SIDES}
            self.sequence = event.sequence
            for order in event.orders:
                self._add(order)
        elif isinstance(event, OrderEvent | Uncross):
            if event.sequence - 1 != self.sequence:
                raise ExchangeError(f"order event {event.sequence} does not follow {self.sequence}")
            self.sequence = event.sequence
            if isinstance(event, OrderEvent):
                (self._add if event.action == "add" else self._take)(event)

    def depth(self, levels: int = 10) -> Depth:
        with localcontext(EXACT):
            bids, asks = (
                [
                    Level(price, sum(queue.values()), len(queue))
                    for price, queue in self._best(side)[:levels]
                ]
                for side in SIDES
            )
        return Depth(bids, asks)

    def orders(self, side: SideName) -> list[RestingOrder]:
        """One side's orders, in the order in which they would trade."""
        return [
            RestingOrder(venue_id, side, price, quantity)
            for price, queue in self._best(side)
            for venue_id, quantity in queue.items()
        ]

    def _best(self, side: SideName) -> list[tuple[Decimal, dict[int, Amount]]]:
        return sorted(self._queues[side].items(), key=lambda item: item[0], reverse=side == "buy")

    def _add(self, order: RestingOrder | OrderEvent) -> None:
        self._queues[order.side].setdefault(order.price, {})[order.venue_id] = order.quantity

    def _take(self, event: OrderEvent) -> None:
        queue = self._queues[event.side][event.price]
        shown, taken = queue[event.venue_id], event.quantity
        queue[event.venue_id] = (
            shown - taken if isinstance(taken, int) else EXACT.subtract(shown, taken)
        )
        if not queue[event.venue_id]:
            del queue[event.venue_id]
            if not queue:
                del self._queues[event.side][event.price]
