"""The matcher process: one thread that journals a batch, matches it, and publishes the result.

A command leaves its ring last of all. After a crash the journal therefore says which of the
ring's commands were already applied, and the report ring's head which reports were published.
Feed events are published again from the snapshot on, and the market-data process drops repeats.
"""

import os
import signal
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from exchange_protocol.codes import ALL_SYMBOLS, Flag, Kind, Reason
from exchange_protocol.frames import pieces
from exchange_protocol.settings import Settings
from matcher import queries
from matcher.book import ALWAYS, NEVER
from matcher.engine import Engine, may_add
from matcher.journal import Segment, current_segments
from matcher.keeper import Keeper
from matcher.loop import PLAN, Loop, Need, serve
from matcher.pools import make_room
from matcher.publisher import Publisher
from matcher.snapshot import restore
from matcher.snapshot_file import read_snapshot
from ringbuf import idle
from ringbuf.background import say
from ringbuf.jit import Array, machine_code
from ringbuf.limits import explain
from ringbuf.producer import Producer
from ringbuf.ring import consume, peek
from ringbuf.wiring import Wiring

TEND_NS = 450_000_000  # within a look of the watchdog
DRAIN_S = 2.0


class Shard:
    def __init__(
        self,
        settings: Settings,
        wiring: Wiring,
        folder: Path,
        run: int,
        shard: int,
        heartbeat: Array,
    ) -> None:
        self.running = True
        self._bell = wiring.matcher_bells[shard]
        self._pace, self._slices = idle.in_slices(settings.spin_ns)
        signal.set_wakeup_fd(self._bell.ring, warn_on_full_buffer=False)
        self._commands = wiring.commands.only(shard)
        self._requests = wiring.requests.only(shard)
        self._reports, self._events, self._answers = (
            Producer(rings.only(shard), self._bell, self._pace, heartbeat=heartbeat)
            for rings in (wiring.reports, wiring.events, wiring.answers)
        )
        self._wants_orders = wiring.wants_orders
        self._capital, self._is_first = wiring.capital, shard == 0
        self._stats = wiring.stats[shard : shard + 1]
        self._stats["pid"] = os.getpid()
        self._peek, self._consume = machine_code(peek), machine_code(consume)
        self._has_lacked_memory = False

        saved, names = current_segments(folder, run, shard)
        snapshot, segments = (
            read_snapshot(saved),
            {name: Segment(name.path(folder)) for name in names},
        )
        self._book = book = restore(snapshot)
        wiring.open_orders[shard] = book.open_orders
        book.open_orders, book.heartbeat = wiring.open_orders[shard], heartbeat
        self._keeper = Keeper(
            settings, folder, saved, segments, book, (self._reports, self._events)
        )
        self._engine = Engine(book, self._publish, publishes=True)
        self._publisher = Publisher(book, self._events, settings.depth_levels)
        self._published_before = self._reports.head - snapshot.reports
        self._replay(list(segments.values()), wiring.shares[shard])
        reports, events = wiring.reports.only(shard), wiring.events.only(shard)
        self._loop = Loop(
            plan=np.zeros(1, PLAN),
            pace=self._pace,
            tip=self._keeper.journal.tip,
            stats=self._stats,
            leads=wiring.leads[shard],
            scratch=idle.SCRATCH,
            requests=self._requests.controls,
            command_controls=self._commands.controls,
            commands=self._commands.slots,
            report_controls=reports.controls,
            reports=reports.slots,
            event_controls=events.controls,
            events=events.slots,
        )
        self._loop.plan["levels"] = settings.depth_levels

    def _share_funds(self, shares: Array) -> None:
        """Only after a replay, as the gateway must not see the past that it goes through."""
        self._engine.run(self._commands.slots[0, :0])
        shares["version"] |= 1
        shares[["low", "high"]] = self._book.shares[["low", "high"]]
        shares["version"] += 1
        self._book.shares = shares

    def _replay(self, segments: list[Segment], shares: Array) -> None:
        self._heed_listeners()
        for segment in segments:
            for commands in segment.commands():
                self._engine.drain(commands)
        self._book.state["trades"] = 0
        self._stats["resting"] = self._book.state["live"]
        self._stats["next_expiry_ns"] = ALWAYS if self._book.state["expiries"] else NEVER
        self._share_funds(shares)  # before the tail tells the gateway that they are up to date
        self._consume(self._commands, 0, max(segments[-1].position, self._tail()))
        self._publisher.refresh()

    def _heed_listeners(self) -> None:
        """The flag is raised before a snapshot is asked for, so order events follow on from it."""
        self._book.state["publishes_orders"] = self._wants_orders[0]

    def _tail(self) -> int:
        return int(self._commands.controls["tail"][0])

    def _publish(self, reports: Array, events: Array) -> None:
        repeats = min(self._published_before, len(reports))
        self._published_before -= repeats
        self._reports.write(reports[repeats:])
        self._publisher.write(events)

    def run(self, ready: Callable[[], object]) -> None:
        loop, book, keeper, publisher = self._loop, self._book, self._keeper, self._publisher
        plan, slots, run_loop = loop.plan[0], self._commands.slots[0], machine_code(serve)
        plan["slices"], plan["bell"] = self._slices, self._bell.listen
        journaled = 0
        ready()
        while self.running or journaled:
            book.heartbeat[0] += 1
            need, start, count = run_loop(loop, book, publisher.changed, journaled)
            self._engine.raise_failure()
            batch, journaled = slots[start : start + count], count * (need == Need.JOURNAL)
            if journaled:
                self._journal(batch)
                continue
            if need == Need.ANSWER:
                self._answer(batch)
                self._consume(self._commands, 0, self._tail() + 1)
            if loop.requests["head"][0] > loop.requests["tail"][0]:
                self._serve_feed(is_idle=not count)
                plan["is_listing"] = publisher.is_listing
            if time.monotonic_ns() >= plan["until_ns"] or keeper.journal.size > keeper.segment_end:
                self._heed_listeners()
                keeper.tend(self._tail(), may_save=not publisher.is_listing)
                plan["until_ns"], plan["segment_end"] = (
                    time.monotonic_ns() + TEND_NS,
                    keeper.segment_end,
                )
                loop.tip = keeper.journal.tip
        publisher.close()
        self._events.wait_until_consumed(DRAIN_S)
        keeper.close(self._tail())

    def _journal(self, batch: Array) -> None:
        if self._book.state["grows"][0]:
            self._make_room(batch)
        self._keeper.journal.append(batch.view(np.uint8).data, self._tail() + len(batch))

    def _make_room(self, batch: Array) -> None:
        """What might not fit is refused before it is journaled, so that a replay does the same."""
        try:
            make_room(self._book, len(batch))
        except OSError as error:
            batch["refusal"][may_add(batch)] = Reason.BOOK_FULL
            if not self._has_lacked_memory:
                self._has_lacked_memory = True
                say(f"a matcher's book cannot grow, and refuses orders ({explain(error)})")

    def _serve_feed(self, is_idle: bool) -> None:
        """A request stays in its ring until it is done, for a successor to do it again."""
        tail, start, _ = self._peek(self._requests, 0)
        request = self._requests.slots[0, start]
        self._heed_listeners()
        if self._publisher.serve(
            int(request["kind"]), int(request["symbol"]), int(request["ticket"])
        ):
            self._consume(self._requests, 0, tail + 1)
        elif is_idle:  # leave the core to the lister
            bell, controls = self._bell.listen, self._commands.controls
            idle.sleep(controls, controls[:0], bell, bell, 1, idle.SCRATCH, 1)

    def _rows(self, query: Array) -> Array:
        kind, symbol, account = (int(query[name][0]) for name in ("kind", "symbol", "account"))
        book, quantity = self._book, int(query["quantity"][0])
        if query["refusal"][0] or kind == Kind.SYNC:
            return query[:0]
        if kind in (Kind.ORDERS, Kind.ORDER_PAGE):
            page = (int(query["display"][0]), quantity) if kind == Kind.ORDER_PAGE else (0, 2**62)
            which = queries.ANY if symbol == ALL_SYMBOLS else symbol
            return queries.own_orders(
                book, account, which, *page, query["flags"][0] >= Flag.EXTENDED
            )
        if kind == Kind.BALANCE:
            cash, margin = self._capital[account].item()
            return queries.balance(book, account, cash, margin, self._is_first)
        if kind == Kind.ORDER_COUNTS:
            return queries.order_counts(book, account)
        if kind == Kind.ORDER:
            return queries.order(book, query)
        if kind == Kind.DEPTH:
            return queries.depth(book, symbol, quantity, int(book.state["time_ns"][0]))
        return queries.positions(book, account)

    def _answer(self, query: Array) -> None:
        """Answer in pieces that fit the ring whole, so that a crash cannot leave half of one."""
        payload, most = self._rows(query).view(np.uint8).data, self._answers.capacity // 2
        connection, request, refusal = query[["time_ns", "request", "refusal"]].item()
        for piece in pieces(payload, most, connection, request, self._reports.head, reason=refusal):
            self._answers.write_whole(piece)
