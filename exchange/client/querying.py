"""The calls that only ask: the matchers, the history or the gateway."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias, TypedDict, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from exchange.client import commands
from exchange.client.calls import Call, Query, Script, Steps
from exchange.client.questions import (
    Answer,
    Fills,
    Find,
    Listing,
    Orders,
    Page,
    Question,
    References,
    join_answers,
)
from exchange.client.results import (
    AccountFill,
    Balance,
    Depth,
    Order,
    Position,
    Positions,
    decode_balance,
    decode_depth,
    decode_positions,
)
from exchange.client.session import Session
from exchange.client.terms import UNREAD
from exchange_protocol.codes import Action, Flag, Kind, Reason
from exchange_protocol.errors import BadInput, ExchangeError, Rejected
from exchange_protocol.frames import text_frames
from exchange_protocol.names import check_account_name
from exchange_protocol.prices import Instrument, to_whole
from exchange_protocol.records import (
    COMMAND,
    CONTROL,
    COUNT_ROW,
    POSITION_ROW,
    codec,
)
from exchange_protocol.status import VenueStatus
from exchange_protocol.times import Moment, to_time_ns

Result = TypeVar("Result")
OrderName: TypeAlias = Order | int | str
_pack_control = codec(CONTROL).pack
_unpack_symbol = codec(COMMAND, "symbol").unpack
_CHANGING = "price", "quantity", "filled", "remaining", "status", "stop_price", "venue_id", "tif"
SomeListing = TypeVar("SomeListing", bound=Listing)


class Paging(TypedDict, total=False):
    """More keywords of `orders` and `fills`. An order's time is that of its entry."""

    until: Moment | None
    after: str | None
    oldest_first: bool


def _listing(kind: type[SomeListing], paging: Paging, **more: object) -> SomeListing:
    given: dict[str, Any] = {
        key: each for key, each in {**paging, **more}.items() if each is not None
    }
    for key in given.keys() & {"since", "until"}:
        given[key] = to_time_ns(given[key], key)
    given["limit"] = to_whole(given.get("limit", 500)) or given["limit"]
    try:
        return msgspec.convert(given, kind)
    except msgspec.ValidationError as error:
        raise BadInput(str(error).replace("$.", "")) from None


class QuerySession(Session):
    """Each method starts a call and returns it; the driver waits until it has no parts left."""

    def open_orders(self, symbol: str | None) -> Call[list[Order]]:
        def combine(parts: list[list[Order]]) -> list[Order]:
            return sorted(itertools.chain(*parts), key=lambda order: order.venue_id)

        read = functools.partial(self._orders, follow=False)
        return self._listed(
            self._query(Kind.ORDERS, symbol, read, combine, flags=Flag.EXTENDED), symbol
        )

    def order_counts(self, symbol: str | None) -> Call[dict[int, int]]:
        """How many live orders the account has, by symbol number: all, or those on one's shard."""

        def combine(parts: list[bytes]) -> dict[int, int]:
            return dict(
                sorted(np.frombuffer(b"".join(parts), COUNT_ROW)[["symbol", "orders"]].tolist())
            )

        return self._query(Kind.ORDER_COUNTS, symbol, bytes, combine)

    def order_page(self, symbol: str, skip: int, most: int) -> Call[list[Order]]:
        read = functools.partial(self._orders, follow=False)
        fields = {"display": skip, "quantity": most, "flags": Flag.EXTENDED}
        return self._listed(
            self._query(Kind.ORDER_PAGE, symbol, read, lambda parts: parts[0], **fields), symbol
        )

    def order(self, order: OrderName, symbol: str | None) -> Call[Order | None]:
        def script() -> Script[Order | None]:
            named = (yield self._recorded(order, symbol)) if isinstance(order, str) else order
            live = None if named is None else (yield self._live_order(*self._name(named, symbol)))
            if not live:
                return None
            whole = (yield from self._with_references([live], live.symbol))[0]
            return None if isinstance(order, str) and whole.reference != order else whole

        return Steps(script())

    def find_order(self, order: OrderName, symbol: str | None) -> Call[Order | None]:
        def script() -> Script[Order | None]:
            named = (order.id, order.symbol) if isinstance(order, Order) else (order, symbol)
            if found := (yield self._recorded(*named)):
                return (yield from self._refreshed(found))
            if isinstance(named[0], str) or named[1] is None:
                return None
            live: Order | None = yield self.order(*named)  # it may have come in a gap
            return live

        return Steps(script())

    def orders(
        self,
        symbol: str | None,
        status: str | None,
        since: Moment | None,
        limit: int,
        paging: Paging,
    ) -> Call[Page[Order]]:
        def script() -> Script[Page[Order]]:
            question = _listing(
                Orders,
                paging,
                symbol=symbol,
                since=since,
                limit=limit,
                status=status and str(status).lower(),
            )
            page = join_answers((yield self.ask(question, Answer[Order])), question)
            for index, order in enumerate(page):
                page[index] = yield from self._refreshed(order)
            if question.status == "open":
                page[:] = [each for each in page if each.status != "unknown"]
            return page

        self._require_account()
        return Steps(script())

    def fills(
        self, symbol: str | None, since: Moment | None, limit: int, paging: Paging
    ) -> Call[Page[AccountFill]]:
        def script() -> Script[Page[AccountFill]]:
            question = _listing(Fills, paging, symbol=symbol, since=since, limit=limit)
            return join_answers((yield self.ask(question, Answer[AccountFill])), question)

        self._require_account()
        return Steps(script())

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

    def balance(self) -> Call[Balance]:
        return self._query(
            Kind.BALANCE, None, bytes, lambda parts: decode_balance(parts, self.tracker.directory)
        )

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

    def ask(self, question: Question, shape: type[Result]) -> Call[list[Result]]:
        """The history's answer: one from the symbol's venue, or with no symbol one from each."""
        if question.symbol is not None:
            question = replace(question, symbol=self.tracker.directory.find(question.symbol).symbol)
        tag, frame, parts = self._general(Kind.HISTORY, question.symbol, {})
        text = text_frames(msgspec.json.encode(question), _unpack_symbol(frame)[0], tag)

        def combine(answers: list[bytes]) -> list[Result]:
            return [msgspec.json.decode(each, type=shape) for each in answers if each]

        return self.start(Query(tag, text + frame, parts, bytes, combine))

    def _live_order(self, instrument: Instrument, order_id: int) -> Call[Order | None]:
        return self._query(
            Kind.ORDER,
            instrument.symbol,
            lambda rows: self._orders(rows, True),
            lambda parts: parts[0][0] if parts[0] else None,
            client_order_id=order_id,
            flags=Flag.EXTENDED,
        )

    def _recorded(self, name: int | str, symbol: str | None) -> Call[Order | None]:
        def script() -> Script[Order | None]:
            try:
                found = yield self.ask(Find(id=name, symbol=symbol), list[Order])
            except Rejected as error:  # the venue that is down may not be the one that has it
                own = [each for each in self.tracker.orders.values() if each.reference == name]
                if symbol or error.reason != Reason.VENUE_DOWN or not own:
                    raise
                found = yield self.ask(Find(id=name, symbol=own[0].symbol), list[Order])
            return max(itertools.chain(*found), key=lambda each: each.created_ns, default=None)

        self._require_account()
        name = (
            commands.checked_reference(name).decode()
            if isinstance(name, str)
            else commands.checked_id(name)
        )
        return Steps(script())

    def _refreshed(self, order: Order) -> Script[Order]:
        """The history does not follow a trailing stop's price, nor an order through a gap."""
        is_trailing = order.status == "untriggered" and (order.trail or order.trail_percent)
        if is_trailing or order.status == "unknown":
            live = yield self._live_order(*self._name(order, None))
            if live and is_trailing:
                return replace(order, stop_price=live.stop_price)
            if live:
                return replace(order, **{name: getattr(live, name) for name in _CHANGING})
        return order

    def _with_references(self, orders: list[Order], symbol: str | None) -> Script[list[Order]]:
        unread = [each for each in orders if each.reference == UNREAD]
        texts: dict[tuple[str, int], str | None] = {}
        with contextlib.suppress(ExchangeError):
            if len(unread) == 1:
                found = yield self._recorded(unread[0].id, unread[0].symbol)
                texts[unread[0].symbol, unread[0].id] = found and found.reference
            elif unread:
                parts = yield self.ask(References(symbol=symbol), list[tuple[str, int, str]])
                texts = {(where, number): text for part in parts for where, number, text in part}
        return [
            replace(each, reference=texts.get((each.symbol, each.id)))
            if each.reference == UNREAD
            else each
            for each in orders
        ]

    def _listed(self, call: Call[list[Order]], symbol: str | None) -> Call[list[Order]]:
        def script() -> Script[list[Order]]:
            return (yield from self._with_references((yield call), symbol))

        return Steps(script())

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
