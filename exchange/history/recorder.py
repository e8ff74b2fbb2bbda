"""Turns an account's log of reports into orders and fills, each report exactly once.

A transaction holds both the rows and the place in the log that they reach. Reports that the log
lost before they were read become a gap.
"""

import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import msgspec
from msgspec.structs import replace

from exchange.client.results import SIDES, AccountFill, Order, average_price
from exchange.client.terms import UNREAD, from_terms
from exchange.client.tracker import (
    ACCEPTED,
    CANCELED,
    FILL,
    KIND,
    MAKER,
    POST_ONLY,
    REJECTED,
    RawReport,
    status_of,
    unpack_reports,
)
from exchange.history.store import prune, signed
from exchange_protocol.codes import Reason
from exchange_protocol.prices import EXACT, Directory
from exchange_protocol.records import FRAME, TERMS, codec
from exchange_protocol.settings import AccountTerms
from ringbuf.archive import ArchiveFile
from ringbuf.jit import Array

CHUNK = 65_536  # reports in one transaction
_unpack_terms = codec(TERMS).iter_unpack
_decode_order, _encode = msgspec.json.Decoder(Order).decode, msgspec.json.encode


@dataclass(slots=True)
class _Row:
    number: int
    order: Order
    cost: int = 0
    parent: int | None = None


class Recorder:
    def __init__(
        self,
        store: sqlite3.Connection,
        logs: ArchiveFile,
        directory: Directory,
        epoch: int,
        most: int,
        beat: Callable[[], None],
    ) -> None:
        self._store, self._logs, self._directory = store, logs, directory
        self._epoch, self._most, self._beat = epoch, most, beat
        self._rows: dict[tuple[int, int], _Row] = {}  # each id's latest order, within a transaction
        self._changed: list[_Row] = []
        self._fills: list[tuple[Any, ...]] = []
        self._last_number = 0

    def start_afresh(self, cleared: Array) -> None:
        """In an empty store: what each log held up to its place in `cleared` is no gap."""
        places = enumerate(cleared.reshape(2, -1).T.tolist())
        self._store.executemany(
            "insert into accounts values (?, ?, ?, ?, 0, 0)",
            ((account, self._epoch, *heads) for account, heads in places if heads[0]),
        )

    def record(self, account: int, name: str, terms: AccountTerms, now_ns: int) -> int:
        """Take the next piece of an account's log, and return the position reached."""
        store, query = self._store, "select * from accounts where account = ?"
        known = store.execute(query, [account]).fetchone() or (account, self._epoch, 0, 0, 0, 0)
        _, epoch, position, terms_at, time_ns, unpruned = known
        is_same_log = epoch == self._epoch
        position, terms_at = position * is_same_log, terms_at * is_same_log
        start, data = self._logs.read(account, position, CHUNK)
        if is_same_log and start == position and not data:
            return start
        reports = list(unpack_reports(data))
        first, noted = self._logs.read(account + len(self._logs.archive.logs) // 2, terms_at, 2**62)
        by_venue_id = {
            each[-1]: (at, each) for at, each in enumerate(_unpack_terms(noted), first + 1)
        }
        with store:
            if start > position or not is_same_log:
                missed = start - position if is_same_log else None
                self._note_gap(account, time_ns, reports[0][-2] if reports else now_ns, missed)
            self._rows, self._changed, self._fills = {}, [], []
            self._last_number = store.execute("select max(number) from orders").fetchone()[0] or 0
            rates = [
                int(EXACT.multiply(each or 0, 100))
                for each in (terms.taker_fee_bps, terms.maker_fee_bps)
            ]
            for raw in reports:
                self._beat()
                if raw[KIND] in (FILL, CANCELED):
                    self._apply(raw, None, name, rates)
                elif raw[KIND] < REJECTED:
                    terms_at, own = by_venue_id.pop(raw[-1], (terms_at, None))
                    self._apply(raw, own, name, rates)
            self._save(account)
            if (unpruned := unpruned + len(reports)) > self._most // 16:
                prune(store, account, self._most)
                unpruned = 0
            reached = start + len(data) // FRAME
            row = (
                account,
                self._epoch,
                reached,
                terms_at,
                reports[-1][-2] if reports else time_ns,
                unpruned,
            )
            store.execute("replace into accounts values (?, ?, ?, ?, ?, ?)", row)
        return reached

    def _note_gap(self, account: int, after_ns: int, before_ns: int, missed: int | None) -> None:
        self._store.execute(
            "insert into gaps values (?, ?, ?, ?)", [account, after_ns, before_ns, missed]
        )
        self._store.execute(
            "update orders set status = 'unknown' where account = ? and is_live", [account]
        )
        self._store.execute("update claims set is_lost = 1 where account = ?", [account])

    def _latest(self, account: int, symbol: int, order_id: int) -> _Row | None:
        if (symbol, order_id) not in self._rows:
            found = self._store.execute(
                "select number, body, cost, parent from orders where account = ? and id = ?"
                " and symbol = ? order by number desc limit 1",
                [account, signed(order_id), self._directory.by_number[symbol].symbol],
            ).fetchone()
            if found is None:
                return None
            row = self._rows[symbol, order_id] = _Row(
                found[0], _decode_order(found[1]), int(found[2]), found[3]
            )
            self._changed.append(row)
        return self._rows[symbol, order_id]

    def _begin(self, raw: RawReport, name: str) -> _Row:
        _, side, _, flags, _, symbol, _, _, order_id, _, _, _, time_ns, _ = raw
        self._last_number += 1
        order = Order(
            order_id, name, self._directory.by_number[symbol].symbol, SIDES[side], None,
            0, 0, 0, "open", [], "gtc", flags & POST_ONLY != 0, None, None, 0,
            fees=Decimal(0), created_ns=time_ns,
        )  # fmt: skip
        row = self._rows[symbol, order_id] = _Row(self._last_number, order)
        self._changed.append(row)
        return row

    def _claimed(self, account: int, order_id: int, request: int) -> str | None:
        found = self._store.execute(
            "select reference from claims where account = ? and id = ? and request = ?",
            [account, signed(order_id), signed(request)],
        ).fetchone()
        if found:
            self._store.execute(
                "delete from claims where account = ? and reference = ?", [account, found[0]]
            )
        return found[0] if found else None

    def _apply(
        self, raw: RawReport, terms: tuple[Any, ...] | None, name: str, rates: list[int]
    ) -> None:
        kind, _, reason, flags, account, symbol, size, left, order_id, price, filled = raw[:11]
        request, time_ns, venue_id = raw[11:]
        instrument = self._directory.by_number[symbol]
        row = None if kind == ACCEPTED else self._latest(account, symbol, order_id)
        row = row if row and row.order.remaining else self._begin(raw, name)
        order, amount = row.order, instrument.to_quantity
        changes: dict[str, Any] = {}
        if terms:
            changes = from_terms(terms, instrument)
            is_new = kind == ACCEPTED and changes["reference"] == UNREAD
            changes["reference"] = (
                self._claimed(account, order_id, request) if is_new else order.reference
            )
            if (
                kind == ACCEPTED
                and changes["role"]
                and (parent := self._latest(account, symbol, changes["parent_id"]))
            ):
                row.parent = parent.number
        if kind == FILL:
            fee = instrument.to_money(price * size * rates[flags & MAKER != 0])
            is_whole = order.filled == amount(filled - size) and (
                order.average_price or not order.filled
            )
            row.cost += price * size
            changes["average_price"] = (
                average_price(instrument, row.cost, filled) if is_whole else None
            )
            changes["fees"] = EXACT.add(order.fees or 0, fee)
            fill = AccountFill(
                instrument.to_price(price), amount(size), venue_id, flags & MAKER != 0, time_ns,
                order.symbol, order.side, fee, order_id, order.reference,
                amount(filled), amount(left),
            )  # fmt: skip
            self._fills.append((account, time_ns, order.symbol, row.number, _encode(fill)))
        else:
            changes.update(price=instrument.to_price(price) if price else None, venue_id=venue_id)
        row.order = replace(
            order,
            quantity=amount(filled + (size if kind == CANCELED else left)),
            filled=amount(filled),
            remaining=amount(left),
            status=status_of(kind, flags, filled, left),
            reason=Reason(reason) if reason else None,
            updated_ns=time_ns,
            **changes,
        )

    def _save(self, account: int) -> None:
        rows = (
            (
                row.number, account, order.created_ns, order.symbol, signed(order.id),
                order.reference, order.status, bool(order.remaining), row.parent,
                str(row.cost), _encode(order),
            )
            for row in self._changed
            for order in [row.order]
        )  # fmt: skip
        self._store.executemany(f"replace into orders values ({', '.join('?' * 11)})", rows)
        self._store.executemany("insert into fills values (null, ?, ?, ?, ?, ?)", self._fills)
