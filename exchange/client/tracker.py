"""Follows orders through their reports, for the clients and for the in-process book."""

import operator
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from msgspec.structs import replace

from exchange.client.results import (
    SIDES,
    TIFS,
    Fill,
    Order,
    OrderStatus,
    Report,
    ReportType,
    average_price,
)
from exchange.client.terms import LASTING, UNREAD, from_command, from_terms, unpack_terms
from exchange_protocol.codes import Reason, ReportFlag, ReportKind
from exchange_protocol.prices import Directory, Instrument
from exchange_protocol.records import COMMAND, FRAME, ORDER_ROW, REPORT, Records, codec

RawReport: TypeAlias = tuple[Any, ...]  # the fields of a REPORT, in order
Key: TypeAlias = tuple[str, int, int]  # account, symbol number, client order id

UNREAD_REPORTS = 1_000_000

unpack_reports = codec(REPORT).iter_unpack
KIND, REASON, FLAGS, ACCOUNT, SYMBOL, ORDER_ID, REQUEST = (
    (REPORT.names or ()).index(name)
    for name in ("kind", "reason", "flags", "account", "symbol", "client_order_id", "request")
)
REMAINING = (REPORT.names or ()).index("remaining")
ACCEPTED, FILL, CANCELED = int(ReportKind.ACCEPTED), int(ReportKind.FILL), int(ReportKind.CANCELED)
MODIFIED, REJECTED, DONE = int(ReportKind.MODIFIED), int(ReportKind.REJECTED), int(ReportKind.DONE)
POST_ONLY, MAKER = int(ReportFlag.POST_ONLY), int(ReportFlag.MAKER)
WAITING, HELD = int(ReportFlag.WAITING), int(ReportFlag.HELD)
TERMS_KIND = int(ReportKind.TERMS)
OWN, LAST = int(ReportFlag.OWN), int(ReportFlag.LAST)

_TYPES: tuple[ReportType, ...] = (
    "accepted",
    "fill",
    "canceled",
    "modified",
    "triggered",
    "rejected",
)
_ENDING = FILL, CANCELED
_REASONS = {reason.value: reason or None for reason in Reason}
_unpack_terms = codec(COMMAND, "tif", "display", "stop_price").unpack
_lasting = operator.attrgetter(*LASTING)
_NOTHING_LASTING = None, False, None, None, None, None, None
_unpack_rows = codec(ORDER_ROW).iter_unpack


def status_of(kind: int, flags: int, filled: int, remaining: int) -> OrderStatus:
    if remaining and flags & HELD:
        return "held"
    if remaining:
        return "untriggered" if flags & WAITING else "partial" if filled else "open"
    return "canceled" if kind == CANCELED else "filled"


def decode_report(raw: RawReport, sequence: int, account: str, directory: Directory) -> Report:
    kind, side, reason, flags, _, symbol, quantity, remaining, order_id, price, filled = raw[:11]
    time_ns, venue_id = raw[12:]
    instrument = directory.by_number[symbol] if symbol < len(directory) else None
    size = instrument.to_quantity if instrument else int
    return Report(
        type=_TYPES[kind - 1],
        sequence=sequence,
        account=account,
        symbol=instrument.symbol if instrument else "",
        client_order_id=order_id,
        side=SIDES[side & 1],
        price=instrument.to_price(price) if instrument and price else None,
        quantity=size(quantity),
        filled=size(filled),
        remaining=size(remaining),
        status=None if kind == REJECTED else status_of(kind, flags, filled, remaining),
        time_ns=time_ns,
        venue_id=None if kind in (FILL, REJECTED) else venue_id,
        trade_id=venue_id if kind == FILL else None,
        maker=bool(flags & MAKER),
        reason=Reason(reason) if reason else None,
    )


def _decode_fills(reports: Iterable[RawReport], instrument: Instrument) -> list[Fill]:
    return [
        Fill(
            instrument.to_price(price),
            instrument.to_quantity(quantity),
            trade_id,
            flags & MAKER != 0,
            time_ns,
        )
        for _, _, _, flags, _, _, quantity, _, _, price, _, _, time_ns, trade_id in reports
    ]


def _average(fills: list[Fill], filled: int, instrument: Instrument) -> Decimal | None:
    sizes = [instrument.to_units(each.quantity) for each in fills]
    ticks = sum(
        instrument.to_ticks(each.price) * size for each, size in zip(fills, sizes, strict=True)
    )
    return average_price(instrument, ticks, filled) if sum(sizes) == filled else None


class OrderTracker:
    """The live orders that were entered or touched by a call, and the reports no call asked for.

    An order is kept as its last call returned it. What happens to it meanwhile costs little, as
    only its fills are kept, and not decoded: the next call's reports will say all the rest.
    """

    def __init__(self, directory: Directory, on_report: Callable[[Report], None] | None) -> None:
        self.directory = directory
        self.orders: dict[Key, Order] = {}
        self.plain_ids = -1  # orders with ids up to this are followed even if not in `orders`
        self._later_fills: dict[Key, list[RawReport]] = {}
        self._on_report = on_report
        self._unread: deque[Report | tuple[RawReport, int, str]] = deque()
        self._dropped = 0

    def track(self, raw: RawReport, sequence: int, account: str, returned: bool = False) -> None:
        """Take a report that is not about the order of the call that caused it."""
        kind, key = raw[KIND], (account, raw[SYMBOL], raw[ORDER_ID])
        if kind in _ENDING and not raw[REMAINING]:
            self.orders.pop(key, None)
            self._later_fills.pop(key, None)
        elif kind == FILL and (key[2] <= self.plain_ids or key in self.orders):
            self._later_fills.setdefault(key, []).append(raw)
        if self._on_report:
            self.notify(raw, sequence, account)
        elif not returned and kind != DONE:
            if len(self._unread) >= UNREAD_REPORTS:
                self._unread.popleft()
                self._dropped += 1
            self._unread.append((raw, sequence, account))

    def notify(self, raw: RawReport, sequence: int, account: str) -> None:
        if self._on_report and raw[KIND] != DONE:
            self._on_report(decode_report(raw, sequence, account, self.directory))

    def outcome(self, reports: list[RawReport], account: str, command: bytes | None) -> Order:
        """An order after the reports that `command` (None if plain) caused it and its legs."""
        if not command or len(command) == FRAME:
            return self._after(reports, account, command, None)
        own, legs = from_command(command, self.directory.by_number[reports[0][SYMBOL]])
        by_id: dict[int, list[RawReport]] = {}
        for raw in reports:
            by_id.setdefault(raw[ORDER_ID], []).append(raw)
        own["legs"] = [
            self._after(by_id[each], account, None, legs[each]) for each in legs if each in by_id
        ]
        return self._after(by_id[reports[0][ORDER_ID]], account, command[-FRAME:], own)

    def _after(
        self,
        reports: list[RawReport],
        account: str,
        command: bytes | None,
        more: dict[str, Any] | None,
    ) -> Order:
        first = reports[0]
        kind, side, _, flags, _, symbol, size, left, order_id, price, filled, _, _, venue_id = first
        key, instrument = (account, symbol, order_id), self.directory.by_number[symbol]
        to_price, amount, total = instrument.to_price, instrument.to_quantity, filled + size
        tif, stop_price, display, fills, cost = TIFS[0], None, None, [], 0
        if kind != ACCEPTED:
            fills = _decode_fills(self._later_fills.pop(key, ()), instrument)
            if known := self.orders.pop(key, None):
                tif, stop_price, display = known.tif, known.stop_price, known.display
                fills[:0] = known.fills
                if (lasting := _lasting(known)) != _NOTHING_LASTING:
                    more = dict(zip(LASTING, lasting, strict=True)) | (more or {})
        if command:
            new_tif, new_display, new_stop = _unpack_terms(command)
            stop_price = to_price(new_stop) if new_stop else stop_price
            if kind == ACCEPTED:
                tif, display = TIFS[new_tif], amount(new_display) if new_display else None
        for kind, _, _, flags, _, _, size, left, _, at, filled, _, time_ns, new_id in reports[1:]:
            if kind == FILL:
                fills.append(Fill(to_price(at), amount(size), new_id, flags & MAKER != 0, time_ns))
                cost += at * size
            else:
                venue_id, total = new_id, filled + (size if kind == CANCELED else left)
        if not filled:
            average = None
        elif first[KIND] == ACCEPTED:
            average = average_price(instrument, cost, filled)
        else:
            average = _average(fills, filled, instrument)
        order = Order(
            order_id, account, instrument.symbol, SIDES[side], to_price(price) if price else None,
            amount(total), amount(filled), amount(left), status_of(kind, flags, filled, left),
            fills, tif, flags & POST_ONLY != 0, stop_price, display, venue_id,
            _REASONS[reports[-1][REASON]], average,
        )  # fmt: skip
        order = replace(order, **more) if more else order
        if left:
            self.orders[key] = order
        return order

    def decode_orders(self, rows: bytes, names: Callable[[int], str], follow: bool) -> list[Order]:
        """Orders as the matcher lists them, with the fills that are known here."""
        orders: list[Order] = []
        terms = None
        for at, row in enumerate(_unpack_rows(rows)):
            if row[0] == TERMS_KIND:  # of the order that follows
                terms = unpack_terms(rows, at * FRAME)
                continue
            side, tif, flags, _, number, symbol, remaining, _, order_id, price, stop = row[:11]
            filled, venue_id, display = row[11:14]
            instrument, key = self.directory.by_number[symbol], (names(number), symbol, order_id)
            known, later = self.orders.get(key), self._later_fills.get(key, ())
            stop_price = instrument.to_price(stop) if stop else getattr(known, "stop_price", None)
            fills, size = (
                (known.fills if known else []) + _decode_fills(later, instrument),
                instrument.to_quantity,
            )
            order = Order(
                id=order_id,
                account=key[0],
                symbol=instrument.symbol,
                side=SIDES[side],
                price=instrument.to_price(price) if price else None,
                quantity=size(filled + remaining),
                filled=size(filled),
                remaining=size(remaining),
                status=status_of(ACCEPTED, flags, filled, remaining),
                fills=fills,
                average_price=_average(fills, filled, instrument) if filled else None,
                tif=TIFS[tif],
                post_only=bool(flags & POST_ONLY),
                stop_price=stop_price,
                display=size(display) if display else None,
                venue_id=venue_id,
            )
            if terms:
                fields, terms = from_terms(terms, instrument), None
                if fields["reference"] == UNREAD and known and known.reference:
                    del fields["reference"]
                    order = replace(order, reference=known.reference)
                order = replace(order, **fields)
            if follow:
                self.orders[key] = order
                self._later_fills.pop(key, None)
            orders.append(order)
        return orders

    def concerns(self, reports: Records) -> Records:
        """Which reports of a batch `track` must see."""
        if self._on_report or not (self.orders or self.plain_ids > 0):
            return np.full(len(reports), self._on_report is not None)
        ids = reports["client_order_id"]
        followed = np.fromiter((key[2] for key in self.orders), np.uint64, len(self.orders))
        return np.isin(ids, followed) | (ids < self.plain_ids + 1)

    def announce_gap(self, sequence: int, account: str, missed: int, directory: Directory) -> None:
        """Reports were missed, so forget the orders. Each is read again when a call names it."""
        self.orders.clear()
        self._later_fills.clear()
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


def join_reports(pieces: Sequence[Records]) -> Records:
    """`np.concatenate`, which is slow on records, done on their bytes."""
    words = [piece.view(np.uint64) for piece in pieces] or [np.zeros(0, np.uint64)]
    return np.concatenate(words).view(REPORT)
