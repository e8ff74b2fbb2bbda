"""A market's order ports as one: commands go to their symbol's owner, and reports are merged."""

from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from exchange.client import commands
from exchange.client.nats.market import Listing
from exchange.client.nats.order_upstream import OrderUpstream, editable, refusals, tag_of
from exchange.client.nats.router import Router
from exchange_protocol.codes import ALL_SYMBOLS, Action, Kind, NoticeKind, Reason
from exchange_protocol.frames import Login, Notice, read_login
from exchange_protocol.records import CONTROL, FRAME, Records
from exchange_protocol.status import VenueStatus

KEPT_BYTES = 2**22  # of reports, for a client that reconnects without having read them all
_BARRIER = commands.general(Kind.SYNC, None)
_RESET_POSITIONS, _CONTROL = int(Kind.RESET_POSITIONS), int(Kind.CONTROL)
_FOR_ONE = Action.CLOCK, Action.MOVE_PRICE


class OrderRouter(Router[OrderUpstream]):
    login_bytes = 2 * FRAME

    def __init__(self, listings: Sequence[Listing]) -> None:
        super().__init__(listings)
        self.credentials = Login()
        self.is_welcomed = False
        self._recent = bytearray()
        self._next_report = 1
        self._gaps: list[int] = []
        self._controls: dict[int, tuple[int, dict[OrderUpstream, bytes]]] = {}
        self._accounts: list[dict[OrderUpstream, int]] = []  # each venue has its own numbers

    def make_upstream(self, listing: Listing, first_symbol: int, first_shard: int) -> OrderUpstream:
        return OrderUpstream(self, listing, first_symbol, first_shard)

    def begin(self) -> None:
        super().begin()
        self.is_welcomed = False
        self._controls.clear()

    def log_in(self) -> None:
        self.credentials = read_login(self.login) or Login()
        for upstream in self.upstreams:
            upstream.is_wanted = True

    def review(self) -> None:
        if self.is_welcomed or self.has_ended:
            return
        for upstream in self.upstreams:
            if upstream.final_notice and upstream.final_notice.reason != Reason.SHUTDOWN:
                self.end(upstream.final_notice)
                return
        if all(upstream.is_ready or upstream.is_down for upstream in self.upstreams):
            self._greet()

    def _greet(self) -> None:
        """Every upstream has settled what was in flight, so the client may send the rest again."""
        login, oldest = self.credentials, self._next_report - len(self._recent) // FRAME
        wanted = login.next_report if login.epoch == self.welcome.epoch else oldest
        start = max(wanted, oldest)
        missed = -1 if -1 in self._gaps else sum(self._gaps) + start - wanted
        self.outgoing += self.welcome._replace(next_report=start, missed=missed).encode()
        self.outgoing += self._recent[(start - oldest) * FRAME :]
        self.is_welcomed, self._gaps = True, []

    def report(self, reports: bytes) -> None:
        self._recent += reports
        self._next_report += len(reports) // FRAME
        if self.is_welcomed:
            self.outgoing += reports
            del self._recent[:-KEPT_BYTES]

    def note_gap(self, missed: int) -> None:
        self._gaps.append(missed)
        if self.is_welcomed:  # only a welcome can announce it
            self.is_welcomed = False
            self.end()

    def answer(self, upstream: OrderUpstream, kind: int, answer: Notice) -> None:
        if kind == _CONTROL:
            if answer.request not in self._controls:
                return
            action, parts = self._controls[answer.request]
            parts[upstream] = answer.payload
            if not answer.reason:
                if len(parts) < len(self.upstreams) and action not in _FOR_ONE:
                    return
                answer = answer._replace(payload=self._combine(action, parts), shard=0)
            del self._controls[answer.request]
        if self.is_welcomed:
            self.outgoing += answer.encode()

    def _combine(self, action: int, parts: dict[OrderUpstream, bytes]) -> bytes:
        if action >= Action.CLOCK:
            return parts.popitem()[1]
        if action != Action.STATUS:
            numbers = {upstream: int(part) for upstream, part in parts.items()}
            if numbers not in self._accounts:
                self._accounts.append(numbers)
            return b"%d" % self._accounts.index(numbers)
        found = {
            upstream: msgspec.json.decode(parts[upstream], type=VenueStatus)
            for upstream in self.upstreams
        }
        shards = [
            replace(shard, shard=upstream.first_shard + shard.shard)
            for upstream, status in found.items()
            for shard in status.shards
        ]
        connections = sum(status.connections for status in found.values())
        return msgspec.json.encode(VenueStatus(connections, shards))

    def route(self, frames: bytes) -> None:
        start = 0
        for row in _rows_of_kinds(frames, _RESET_POSITIONS, _CONTROL, int(Kind.SYNC)):
            if row * FRAME > start:
                self._deal(editable(frames[start : row * FRAME]))
            start = (row + 1) * FRAME
            self._route_one(frames[row * FRAME : start])
        if start < len(frames):
            self._deal(editable(frames[start:]))

    def _concerned(self, control: bytes) -> list[OrderUpstream]:
        """A price is moved where its symbol is, and the clock is the first venue's."""
        if control[1] not in _FOR_ONE:
            return self.upstreams
        symbol = editable(control, CONTROL)["account"][0].decode(errors="replace")
        owners = [each for each in self.upstreams if symbol in each.listing.symbols]
        return (owners or self.upstreams)[:1]

    def _route_one(self, frame: bytes) -> None:
        one = editable(frame)
        if frame == _BARRIER:
            for shard in range(self.welcome.shards):
                self.outgoing += Notice(NoticeKind.ANSWER, shard=shard).encode()
        elif frame[0] == _CONTROL:
            self._controls[tag_of(frame)] = frame[1], {}
            for upstream in self._concerned(frame):
                upstream.send(editable(frame))
        elif one["quantity"][0] > len(self._accounts):
            parts = self.welcome.shards if one["symbol"][0] == ALL_SYMBOLS else 1
            self.report(refusals(one.repeat(parts), Reason.BAD_COMMAND).tobytes())
        else:
            number = int(one["quantity"][0])
            self._deal(one, self._accounts[number - 1] if number else None)

    def _deal(self, frames: Records, account: dict[OrderUpstream, int] | None = None) -> None:
        symbols = frames["symbol"]
        owners = self.upstream_of.take(symbols, mode="clip")
        for_all = unlisted = symbols >= len(self.upstream_of)
        if has_unlisted := unlisted.any():
            owners[unlisted] = -1
            for_all = (symbols == ALL_SYMBOLS) & (frames["kind"] > Kind.MODIFY)
            unknown = frames.compress(unlisted & ~for_all)
            self.report(refusals(unknown, Reason.UNKNOWN_SYMBOL).tobytes())
        for number, upstream in enumerate(self.upstreams):
            share = frames.compress((owners == number) | for_all)
            if not len(share):
                continue
            if upstream.first_symbol:
                own = share["symbol"] != ALL_SYMBOLS if has_unlisted else slice(None)
                share["symbol"][own] -= upstream.first_symbol
            if account:
                share["quantity"] = account[upstream] + 1
            upstream.send(share)


def _rows_of_kinds(frames: bytes, *kinds: int) -> list[int]:
    found = frames[::FRAME]
    if not any(kind in found for kind in kinds):
        return []
    rows: list[int] = np.flatnonzero(np.isin(np.frombuffer(found, np.uint8), kinds)).tolist()
    return rows
