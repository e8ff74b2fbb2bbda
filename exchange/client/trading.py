"""The calls that an account can make, built once for the blocking and the async client."""

import functools
import itertools
import secrets
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
import numpy as np

from exchange.client import commands
from exchange.client.calls import Batch, BulkCommand, Call, OrderCommand, Query
from exchange.client.commands import Changes, Instructions
from exchange.client.results import (
    Depth,
    Order,
    Position,
    Positions,
    decode_depth,
    decode_positions,
)
from exchange.client.session import Session
from exchange_protocol.codes import Action, Kind, Phase, Reason, Side
from exchange_protocol.errors import BadInput, Rejected
from exchange_protocol.names import check_account_name
from exchange_protocol.prices import Instrument, Price, Quantity
from exchange_protocol.records import CONTROL, COUNT_ROW, POSITION_ROW, Records, codec
from exchange_protocol.status import VenueStatus

Result = TypeVar("Result")

_pack_control = codec(CONTROL).pack


class TradingSession(Session):
    """Each method starts a call and returns it; the driver waits until it has no parts left."""

    _order_ids: "itertools.count[int] | None" = None

    def new_order_id(self) -> int:
        """Twelve digits, from a random start so that the account's other sessions stay clear."""
        if self._order_ids is None:
            self._order_ids = itertools.count(10**11 + secrets.randbelow(8 * 10**11))
        return next(self._order_ids)

    def submit(
        self,
        symbol: str,
        side: str | Side,
        quantity: Quantity,
        price: Price | None,
        extra: Instructions,
    ) -> Call[Order]:
        instrument, tag = self._tradable(symbol), self.new_tag()
        chosen = extra.get("client_order_id")
        order_id = self.new_order_id() if chosen is None else commands.checked_id(chosen)
        frame = commands.new_order(instrument, side, quantity, price, extra, order_id, tag)
        return self._order_command(tag, frame, instrument, order_id)

    def cancel(self, order: Order | int, symbol: str | None) -> Call[Order]:
        instrument, order_id = self._follow(order, symbol)
        tag = self.new_tag()
        frame = commands.cancel(instrument, order_id, tag)
        return self._order_command(tag, frame, instrument, order_id)

    def modify(self, order: Order | int, symbol: str | None, changes: Changes) -> Call[Order]:
        instrument, order_id = self._follow(order, symbol)
        tag = self.new_tag()
        frame = commands.modify(instrument, order_id, changes, tag)
        return self._order_command(tag, frame, instrument, order_id)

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

    def open_orders(self, symbol: str | None) -> Call[list[Order]]:
        def combine(parts: list[list[Order]]) -> list[Order]:
            return sorted(itertools.chain(*parts), key=lambda order: order.venue_id)

        return self._query(Kind.ORDERS, symbol, lambda rows: self._orders(rows, False), combine)

    def order_counts(self, symbol: str | None) -> Call[dict[int, int]]:
        """How many live orders the account has, by symbol number: all, or those on one's shard."""

        def combine(parts: list[bytes]) -> dict[int, int]:
            return dict(
                sorted(np.frombuffer(b"".join(parts), COUNT_ROW)[["symbol", "orders"]].tolist())
            )

        return self._query(Kind.ORDER_COUNTS, symbol, bytes, combine)

    def order_page(self, symbol: str, skip: int, most: int) -> Call[list[Order]]:
        read = functools.partial(self._orders, follow=False)
        return self._query(
            Kind.ORDER_PAGE, symbol, read, lambda parts: parts[0], display=skip, quantity=most
        )

    def order(self, order: Order | int, symbol: str | None) -> Call[Order | None]:
        instrument, order_id = self._name(order, symbol)
        return self._query(
            Kind.ORDER,
            instrument.symbol,
            lambda rows: self._orders(rows, True),
            lambda parts: parts[0][0] if parts[0] else None,
            client_order_id=order_id,
        )

    def depth(self, symbol: str, levels: int) -> Call[Depth]:
        instrument = self.tracker.directory.find(symbol)
        return self._query(
            Kind.DEPTH,
            symbol,
            bytes,
            lambda parts: decode_depth(parts[0], instrument),
            quantity=commands.checked_levels(levels),
        )

    def positions(self) -> Call[Positions]:
        def combine(parts: list[bytes]) -> Positions:
            return decode_positions(b"".join(parts), self.tracker.directory)

        return self._query(Kind.POSITIONS, None, bytes, combine)

    def position(self, symbol: str) -> Call[Position]:
        directory = self.tracker.directory
        instrument = directory.find(symbol)

        def only_this(parts: list[bytes]) -> Position:  # decoding a thousand others would be slow
            rows = np.frombuffer(parts[0], POSITION_ROW)
            own = rows[rows["symbol"] == instrument.number].tobytes()
            return decode_positions(own, directory)[instrument.symbol]

        return self._query(Kind.POSITIONS, symbol, bytes, only_this)

    def sync(self) -> Call[None]:
        return self._query(Kind.SYNC, None, bytes, lambda parts: None)

    def status(self) -> Call[VenueStatus]:
        return self.control(Action.STATUS, VenueStatus)

    def control(
        self,
        action: Action,
        answer: type[Result],
        account: str | None = None,
        value: int = 0,
        jitter_us: int = 0,
    ) -> Call[Result]:
        if account is not None:
            check_account_name(account)
        if not (0 <= value < 2**32 and 0 <= jitter_us < 2**32):
            raise BadInput("a count or a time in microseconds must be from 0 to 2^32-1")
        tag, name = self.new_tag(), (account or "").encode()
        frame = _pack_control(Kind.CONTROL, action, 0, value, jitter_us, tag, name, b"")
        decode = msgspec.json.Decoder(answer).decode
        return self.start(Query(tag, frame, 1, bytes, lambda parts: decode(parts[0])))

    def _require_account(self) -> None:
        if not self.account:
            raise Rejected(Reason.BAD_LOGIN)

    def _tradable(self, symbol: str) -> Instrument:
        self._require_account()
        return self.tracker.directory.find(symbol)

    def _name(self, order: Order | int, symbol: str | None) -> tuple[Instrument, int]:
        if isinstance(order, Order):
            return self._tradable(order.symbol), order.id
        order_id = commands.checked_id(order)
        if symbol is not None:
            return self._tradable(symbol), order_id
        listed = self.tracker.directory.by_number
        known = [
            each for each in listed if (self.account, each.number, order_id) in self.tracker.orders
        ]
        if len(known or listed) != 1:
            message = f"this client knows no single live order {order_id}: give its symbol"
            raise Rejected(Reason.UNKNOWN_ORDER, message)
        return self._tradable((known or listed)[0].symbol), order_id

    def _follow(self, order: Order | int, symbol: str | None) -> tuple[Instrument, int]:
        """Name an order, and if it is new to the tracker, ask for it just ahead of the command."""
        instrument, order_id = self._name(order, symbol)
        if (self.account, instrument.number, order_id) not in self.tracker.orders:
            self.order(order_id, instrument.symbol)
        return instrument, order_id

    def _order_command(
        self, tag: int, frame: bytes, instrument: Instrument, order_id: int
    ) -> Call[Order]:
        return self.start(OrderCommand(tag, frame, (instrument.number, order_id)))

    def _orders(self, rows: bytes, follow: bool) -> list[Order]:
        return self.tracker.decode_orders(rows, lambda number: self.account, follow)

    def _general(
        self, kind: Kind, symbol: str | None, fields: dict[str, int]
    ) -> tuple[int, bytes, int]:
        instrument = None if symbol is None else self.tracker.directory.find(symbol)
        tag = self.new_tag()
        frame = commands.general(kind, instrument, request=tag, **fields)
        return tag, frame, 1 if instrument else self.welcome.shards

    def _query(
        self,
        kind: Kind,
        symbol: str | None,
        read: Callable[[bytes], Any],
        combine: Callable[[list[Any]], Result],
        **fields: int,
    ) -> Call[Result]:
        return self.start(Query(*self._general(kind, symbol, fields), read, combine))
