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
from typing import Annotated

import numpy as np

from exchange_protocol.codes import ALL_SYMBOLS, Flag, Kind, Reason
from exchange_protocol.frames import pieces
from exchange_protocol.records import COMMAND, FRAME, LATENCY_BUCKETS, SHARD_STATS
from exchange_protocol.settings import Settings
from matcher import queries
from matcher.book import ALWAYS, NEVER, Book
from matcher.engine import Engine, may_add
from matcher.extras import next_expiry
from matcher.journal import Segment, current_segments
from matcher.keeper import Keeper
from matcher.pools import make_room
from matcher.publisher import Changed, Publisher, mark_changed, mark_symbol
from matcher.snapshot import restore
from matcher.snapshot_file import read_snapshot
from ringbuf import idle
from ringbuf.background import say
from ringbuf.idle import NOTHING, PACE, spin
from ringbuf.jit import Array, compiled, machine_code
from ringbuf.limits import explain
from ringbuf.native import clock_ns
from ringbuf.producer import Producer
from ringbuf.ring import CONTROL, Rings, consume, peek, waiting
from ringbuf.wiring import Wiring

BATCH = 4096
REALTIME = time.CLOCK_REALTIME
IDLE_MS = 250
TEND_S = 0.2
DRAIN_S = 2.0


@compiled
def next_batch(
    commands: Annotated[Rings, COMMAND],
    requests: Annotated[Array, CONTROL],
    pace: Annotated[Array, PACE],
) -> tuple[int, int, int, bool]:
    """Wait a while for work. Gives the ring's tail and its slot, how many commands there can be
    applied together (-1 if a query comes first), and whether the feed has a request."""
    spin(commands.controls, requests, NOTHING, pace)
    tail, start, available = peek(commands, 0)
    count = 0
    while count < min(available, BATCH) and commands.slots[0, start + count].kind < Kind.ORDERS:
        count += 1
    return tail, start, -1 if available and not count else count, waiting(requests[0]) > 0


@compiled
def finish_batch(
    commands: Annotated[Rings, COMMAND],
    batch: Annotated[Array, COMMAND],
    changed: Changed,
    book: Book,
    stats: Annotated[Array, SHARD_STATS],
    leads: Annotated[Array, "i8"],
) -> None:
    state = book.state
    mark_changed(changed, book.instruments, batch)
    if state[0].expired_in:
        mark_symbol(changed, book.instruments, state[0].expired_in - 1)
        state[0].expired_in = 0
    stats[0].next_expiry_ns = next_expiry(book)
    shard, now_ns = stats[0], clock_ns(REALTIME)
    shard.messages += len(batch)
    shard.trades += state[0].trades
    shard.resting = state[0].live
    state[0].trades = 0
    # The gateway stamps a whole read at once, so the middle command speaks well for the batch.
    middle = len(batch) // 2
    read_ns = batch[middle].time_ns - leads[(commands.controls[0].tail + middle) % len(leads)]
    latency, bucket = max(now_ns - read_ns, 4), 0
    while latency >= 8:
        latency, bucket = latency >> 1, bucket + 4
    shard.latencies[min(bucket + latency - 4, LATENCY_BUCKETS - 1)] += len(batch)
    consume(commands, 0, commands.controls[0].tail + len(batch))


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
        self._stats, self._leads = wiring.stats[shard : shard + 1], wiring.leads[shard]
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
        self._replay(list(segments.values()))
        self._share_funds(wiring.shares[shard])

    def _share_funds(self, shares: Array) -> None:
        """Only now, as the gateway must not see the past that a replay goes through."""
        self._engine.run(self._commands.slots[0, :0])
        shares["version"] |= 1
        shares[["low", "high"]] = self._book.shares[["low", "high"]]
        shares["version"] += 1
        self._book.shares = shares

    def _replay(self, segments: list[Segment]) -> None:
        self._heed_listeners()
        for segment in segments:
            for commands in segment.commands():
                self._engine.drain(commands)
        self._book.state["trades"] = 0
        self._stats["resting"] = self._book.state["live"]
        self._stats["next_expiry_ns"] = ALWAYS if self._book.state["expiries"] else NEVER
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
        book, commands, requests = self._book, self._commands, self._requests.controls
        slots, pace, keeper, publisher = (
            commands.slots[0],
            self._pace,
            self._keeper,
            self._publisher,
        )
        frames, beats, grows = (
            slots.view(np.uint8).data,
            book.heartbeat.data,
            book.state["grows"][0],
        )
        context = publisher.changed, book, self._stats, self._leads
        wait, finish = machine_code(next_batch), machine_code(finish_batch)
        empty_turns, tend_at = 0, 0.0
        ready()
        while self.running:
            beats[0] += 1
            tail, start, count, requested = wait(commands, requests, pace)
            if count > 0:
                batch = slots[start : start + count]
                if grows:
                    self._make_room(batch)
                keeper.journal.append(frames[start * FRAME : (start + count) * FRAME], tail + count)
                self._reports.write(book.reports[: self._engine.run(batch)])
                publisher.write(book.events[: self._engine.events_left()])
                finish(commands, batch, *context)
            elif count:
                self._answer(slots[start : start + 1])
                self._consume(commands, 0, tail + 1)
            if requested:
                self._serve_feed(is_idle=not count)
            holds_depth = publisher.publish_if_due(count)
            if keeper.journal.size > keeper.segment_end or time.monotonic() > tend_at:
                tend_at = time.monotonic() + TEND_S
                self._heed_listeners()
                keeper.tend(self._tail(), may_save=not publisher.is_listing)
            empty_turns = 0 if count or requested else empty_turns + 1
            if empty_turns >= self._slices:
                bell, timeout_ms = self._bell.listen, 1 if holds_depth else IDLE_MS
                idle.sleep(commands.controls, requests, bell, bell, timeout_ms, idle.SCRATCH)
        publisher.close()
        self._events.wait_until_consumed(DRAIN_S)
        keeper.close(self._tail())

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
            idle.sleep(controls, controls[:0], bell, bell, 1, idle.SCRATCH)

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
