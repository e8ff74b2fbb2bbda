"""Follows orders through their reports, for the clients and for the in-process book."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from msgspec.structs import replace

from exchange_protocol.codes import Kind, Reason, ReportFlag, ReportKind
from exchange_protocol.prices import Directory
from exchange_protocol.records import COMMAND, ORDER_ROW, REPORT, Records, codec
from exchange_protocol.results import (
    SIDES,
    TIFS,
    Fill,
    Order,
    OrderStatus,
    Report,
    ReportType,
    live_status,
)

RawReport: TypeAlias = tuple[Any, ...]  # the fields of a REPORT, in order
Key: TypeAlias = tuple[str, int, int]  # account, symbol number, client order id

UNREAD_REPORTS = 1_000_000

unpack_reports = codec(REPORT).iter_unpack
KIND, REASON, FLAGS, ACCOUNT, SYMBOL, ORDER_ID, REQUEST = (
    (REPORT.names or ()).index(name)
    for name in ("kind", "reason", "flags", "account", "symbol", "client_order_id", "request")
)
ACCEPTED, FILL, CANCELED = int(ReportKind.ACCEPTED), int(ReportKind.FILL), int(ReportKind.CANCELED)
MODIFIED, REJECTED, DONE = int(ReportKind.MODIFIED), int(ReportKind.REJECTED), int(ReportKind.DONE)
POST_ONLY, MAKER = int(ReportFlag.POST_ONLY), int(ReportFlag.MAKER)
OWN, LAST = int(ReportFlag.OWN), int(ReportFlag.LAST)

_TYPES: tuple[ReportType, ...] = (
    "accepted",
    "fill",
    "canceled",
    "modified",
    "triggered",
    "rejected",
)
_unpack_command = codec(COMMAND).unpack
_unpack_rows = codec(ORDER_ROW).iter_unpack


def _status(kind: int, flags: int, filled: int, remaining: int) -> OrderStatus:
    if remaining:
        return live_status(flags, filled)
    return "canceled" if kind == CANCELED else "filled"


def decode_report(raw: RawReport, sequence: int, account: str, directory: Directory) -> Report:
    kind, side, reason, flags, _, symbol, quantity, remaining, order_id, price, filled = raw[:11]
    time_ns, venue_id = raw[12:]
    instrument = directory.by_number[symbol] if symbol < len(directory) else None
    return Report(
        type=_TYPES[kind - 1],
        sequence=sequence,
        account=account,
        symbol=instrument.symbol if instrument else "",
        client_order_id=order_id,
        side=SIDES[side & 1],
        price=instrument.to_price(price) if instrument and price else None,
        quantity=quantity,
        filled=filled,
        remaining=remaining,
        status=None if kind == REJECTED else _status(kind, flags, filled, remaining),
        time_ns=time_ns,
        venue_id=None if kind in (FILL, REJECTED) else venue_id,
        trade_id=venue_id if kind == FILL else None,
        maker=bool(flags & MAKER),
        reason=Reason(reason) if reason else None,
    )


def detached(order: Order) -> Order:
    """An order to hand out. The ledger goes on appending to a list of fills that is not empty."""
    return replace(order, fills=order.fills.copy()) if order.fills else order


class Ledger:
    """The live orders that were entered or touched by a call, and the reports no call asked for."""

    def __init__(self, directory: Directory, on_report: Callable[[Report], None] | None) -> None:
        self.directory = directory
        self.orders: dict[Key, Order] = {}
        self._on_report = on_report
        self._unread: deque[Report | tuple[RawReport, int, str]] = deque()
        self._dropped = 0

    def apply(self, raw: RawReport, account: str, command: bytes | None) -> Order | None:
        """The order after this report, if it is followed.

        `command` is the frame that caused the report, if it came from a call about this order.
        """
        (kind, side, reason, flags, _, symbol, quantity, remaining,
         order_id, price, filled, _, time_ns, venue_id) = raw  # fmt: skip
        key = account, symbol, order_id
        if kind == ACCEPTED and command:
            instrument = self.directory.by_number[symbol]
            _, _, tif, _, _, _, _, _, display, _, _, stop, _, _, _, _, _ = _unpack_command(command)
            self.orders[key] = entered = Order(
                order_id, account, instrument.symbol, SIDES[side],
                instrument.to_price(price) if price else None,
                quantity, 0, quantity, "untriggered" if stop else "open", [],
                TIFS[tif], flags & POST_ONLY != 0,
                instrument.to_price(stop) if stop else None, display or None, venue_id,
            )  # fmt: skip
            return entered
        order = self.orders.get(key)
        if kind >= REJECTED or not (order or command):
            return None
        if order is None:  # a break cost the answer that would have described it
            order = self.orders[key] = self._sketch(raw, account)
        if kind == CANCELED:
            del self.orders[key]
            return replace(
                order, status="canceled", remaining=0, filled=filled, reason=_REASONS[reason]
            )
        to_price = self.directory.by_number[symbol].to_price
        status = _status(kind, flags, filled, remaining)
        if kind == FILL:
            fills = order.fills or []
            fills.append(Fill(to_price(price), quantity, venue_id, flags & MAKER != 0, time_ns))
            order = replace(order, status=status, remaining=remaining, filled=filled, fills=fills)
        else:
            stop = _unpack_command(command)[11] if command and command[0] == Kind.MODIFY else 0
            order = replace(
                order,
                status=status,
                price=to_price(price) if price else None,
                quantity=filled + remaining,
                remaining=remaining,
                filled=filled,
                venue_id=venue_id,
                stop_price=to_price(stop) if stop else order.stop_price,
            )
        if remaining:
            self.orders[key] = order
        else:
            del self.orders[key]
        return order

    def _sketch(self, raw: RawReport, account: str) -> Order:
        report = decode_report(raw, 0, account, self.directory)
        names = report.client_order_id, account, report.symbol, report.side, report.price
        amounts = report.filled + report.quantity, report.filled, report.remaining
        return Order(*names, *amounts, "open", [], "gtc", False, None, None, report.venue_id or 0)

    def decode_orders(self, rows: bytes, names: Callable[[int], str], follow: bool) -> list[Order]:
        """Orders as the matcher lists them, with the fills that are known here."""
        orders = []
        for row in _unpack_rows(rows):
            side, tif, flags, _, number, symbol, remaining, _, order_id, price, stop = row[:11]
            filled, venue_id, display = row[11:14]
            instrument, key = self.directory.by_number[symbol], (names(number), symbol, order_id)
            known = self.orders.get(key)
            order = Order(
                id=order_id,
                account=key[0],
                symbol=instrument.symbol,
                side=SIDES[side],
                price=instrument.to_price(price) if price else None,
                quantity=filled + remaining,
                filled=filled,
                remaining=remaining,
                status=live_status(flags, filled),
                fills=known.fills if known else [],
                tif=TIFS[tif],
                post_only=bool(flags & POST_ONLY),
                stop_price=instrument.to_price(stop)
                if stop
                else getattr(known, "stop_price", None),
                display=display or None,
                venue_id=venue_id,
            )
            if follow:
                self.orders[key] = order
            orders.append(detached(order))
        return orders

    def concerns(self, reports: Records) -> Records:
        """Which reports of a batch `apply` and `announce` must see."""
        if self._on_report or not self.orders:
            return np.full(len(reports), self._on_report is not None)
        followed = np.fromiter((key[2] for key in self.orders), np.uint64, len(self.orders))
        return np.isin(reports["client_order_id"], followed)

    def announce(self, raw: RawReport, sequence: int, account: str, returned: bool) -> None:
        """Pass a report to the listener, or else keep it, unless a call has `returned` it."""
        if raw[KIND] == DONE:
            return
        if self._on_report:
            self._on_report(decode_report(raw, sequence, account, self.directory))
        elif not returned:
            if len(self._unread) >= UNREAD_REPORTS:
                self._unread.popleft()
                self._dropped += 1
            self._unread.append((raw, sequence, account))

    def announce_gap(self, sequence: int, account: str, missed: int, directory: Directory) -> None:
        """Reports were missed, so forget the orders. Each is read again when a call names it."""
        self.orders.clear()
        self._unread = deque(map(self._decoded, self._unread))
        self.directory = directory
        (self._on_report or self._unread.append)(Report("gap", sequence, account, quantity=missed))

    def has_unread(self) -> bool:
        return bool(self._unread)

    def next_unread(self) -> Report | None:
        if not self._unread:
            return None
        report = self._decoded(self._unread[0])
        if self._dropped:
            missed, self._dropped = self._dropped, 0
            return Report("gap", report.sequence, report.account, quantity=missed)
        self._unread.popleft()
        return report

    def _decoded(self, unread: Report | tuple[RawReport, int, str]) -> Report:
        return unread if isinstance(unread, Report) else decode_report(*unread, self.directory)


_REASONS = {reason.value: reason for reason in Reason}


def join_reports(pieces: Sequence[Records]) -> Records:
    """`np.concatenate`, which is slow on records, done on their bytes."""
    words = [piece.view(np.uint64) for piece in pieces] or [np.zeros(0, np.uint64)]
    return np.concatenate(words).view(REPORT)
