"""The calls that an account can make, built once for the blocking and the async client."""

import contextlib
import itertools
import secrets
from collections.abc import Callable

from msgspec.structs import replace

from exchange.client import commands
from exchange.client.calls import Batch, BulkCommand, Call, OrderCommand, Script, Steps
from exchange.client.commands import Changes, Instructions
from exchange.client.querying import OrderName, QuerySession
from exchange.client.results import (
    Order,
)
from exchange.client.terms import UNREAD
from exchange_protocol.codes import Action, Kind, Phase, Reason, Side
from exchange_protocol.errors import ExchangeError, Rejected
from exchange_protocol.frames import text_frames
from exchange_protocol.prices import Instrument, Price, Quantity
from exchange_protocol.records import (
    FRAME,
    Records,
)


class TradingSession(QuerySession):
    """Adds the commands."""

    _order_ids: "itertools.count[int] | None" = None

    def new_order_id(self) -> int:
        """Twelve digits, from a random start so that the account's other sessions stay clear."""
        if self._order_ids is None:
            self._order_ids = itertools.count(10**11 + secrets.randbelow(8 * 10**11))
        return next(self._order_ids)

    def number_orders_from(self, first: int) -> None:
        """The next order has this id, and its legs those that follow."""
        self._order_ids = itertools.count(first)

    def submit(
        self,
        symbol: str,
        side: str | Side,
        quantity: Quantity,
        price: Price | None,
        extra: Instructions,
        is_pair: bool = False,
    ) -> Call[Order]:
        instrument, tag = self._tradable(symbol), self.new_tag()
        chosen, text = extra.get("client_order_id"), b""
        if isinstance(chosen, str):
            text = text_frames(commands.checked_reference(chosen), instrument.number, tag)
            chosen = None
        order_id = self.new_order_id() if chosen is None else commands.checked_id(chosen)
        terms = side, quantity, price, extra, order_id, tag, 0, 0, self.new_order_id, is_pair
        frames = text + commands.new_order(instrument, *terms)
        call = self._order_command(tag, frames, instrument, order_id)
        return call if len(frames) == FRAME else Steps(self._completed(call))

    def cancel(self, order: OrderName, symbol: str | None) -> Call[Order]:
        return self._change(order, symbol, commands.cancel)

    def modify(self, order: OrderName, symbol: str | None, changes: Changes) -> Call[Order]:
        return self._change(
            order,
            symbol,
            lambda where, order_id, tag: commands.modify(where, order_id, changes, tag),
        )

    def _change(
        self, order: OrderName, symbol: str | None, encode: Callable[[Instrument, int, int], bytes]
    ) -> Call[Order]:
        """An order that is new to the tracker is asked for just ahead of the command."""
        if isinstance(order, str):
            return Steps(self._change_by_text(order, symbol, encode))
        instrument, order_id = self._name(order, symbol)
        tag = self.new_tag()
        frames = encode(instrument, order_id, tag)
        known = self.tracker.orders.get((self.account, instrument.number, order_id))
        if known is None:
            self._live_order(instrument, order_id)
        call = self._order_command(tag, frames, instrument, order_id)
        is_whole = known and known.reference != UNREAD and len(frames) == FRAME
        return call if is_whole else Steps(self._completed(call, getattr(order, "reference", None)))

    def _change_by_text(
        self, text: str, symbol: str | None, encode: Callable[[Instrument, int, int], bytes]
    ) -> Script[Order]:
        found = yield self.find_order(text, symbol)
        if found is None or not found.remaining:
            raise Rejected(Reason.UNKNOWN_ORDER)
        changed: Order = yield self._change(found, None, encode)
        return changed

    def _completed(self, call: Call[Order], text: str | None = None) -> Script[Order]:
        """Add what the reports do not tell: a trailing stop's price, and another session's text."""
        order: Order = yield call
        order = replace(order, reference=text) if text and order.reference == UNREAD else order
        with contextlib.suppress(ExchangeError):  # the command itself has succeeded
            if order.status == "untriggered" and (order.trail or order.trail_percent):
                live = yield self._live_order(*self._name(order, None))
                order = replace(order, stop_price=live and live.stop_price)
        return (yield from self._with_references([order], order.symbol))[0]

    def cancel_all(self, symbol: str | None, side: str | Side | None) -> Call[int]:
        return self.bulk(Kind.MASS_CANCEL, symbol, **commands.side_filter(side))

    def set_phase(self, symbol: str | None, phase: str | Phase) -> Call[int]:
        return self.bulk(Kind.PHASE, symbol, phase=commands.phase_code(phase))

    def account_number(self, account: str) -> Call[int]:
        return self.control(Action.ACCOUNT_NUMBER, int, account)

    def reset_positions(self, number: int | None) -> Call[int]:
        """Those of the account with this number, or else the session's own."""
        return self.bulk(Kind.RESET_POSITIONS, None, quantity=0 if number is None else number + 1)

    def bulk(self, kind: Kind, symbol: str | None, **fields: int) -> Call[int]:
        self._require_account()
        return self.start(BulkCommand(*self._general(kind, symbol, fields)))

    def process(self, batch: Records) -> Call[Records]:
        self._require_account()
        batch = commands.checked_batch(batch)
        return self.start(Batch(self.new_tag(len(batch)), batch, self.welcome.shards))

    def _order_command(
        self, tag: int, frame: bytes, instrument: Instrument, order_id: int
    ) -> Call[Order]:
        return self.start(OrderCommand(tag, frame, (instrument.number, order_id)))
