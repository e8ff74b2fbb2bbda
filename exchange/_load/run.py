"""Sends flow over several connections from one thread, and times every answer."""

import contextlib
import os
import select
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from exchange._client import Client
from exchange._load.flow import Flow, Mix, Target
from exchange._load.result import BUCKETS, LoadResult, count_latencies, latency_counts, summarize
from exchange_protocol.calls import Stream
from exchange_protocol.codes import ReportKind
from exchange_protocol.errors import ExchangeError
from exchange_protocol.ledger import LAST, MAKER, OWN
from exchange_protocol.prices import Instrument
from exchange_protocol.records import COMMAND, Records

WINDOW = 8192  # unanswered messages on one connection
USUAL_PRICE = 10_000  # ticks


class Plan(NamedTuple):
    """With no `account`, each connection has its own. With no `rate`, it runs flat out."""

    messages: int
    clients: int = 2
    rate: float | None = None
    seed: int = 0
    mix: Mix = Mix()
    symbols: Sequence[str] = ()
    account: str | None = None
    token: str | None = None
    keep_orders: bool = False


class Sender(Stream[None]):
    """One connection's share. At a set rate, message `n` is due `n` intervals after `start_ns`."""

    def __init__(self, tag: int, flow: Flow, messages: int, interval_ns: float) -> None:
        super().__init__(tag, b"", messages)
        self.messages = messages
        self.histogram = np.zeros(BUCKETS, np.int64)
        self.start_ns = 0.0
        self.answered = self.refused = self.trades = 0
        self._flow = flow
        self._interval_ns = interval_ns
        self._next = self._oldest = 0  # all before the oldest are answered
        self._sent_at = np.zeros(WINDOW)
        self._is_waiting = np.zeros(WINDOW, bool)
        self._frames = np.zeros(WINDOW, COMMAND)
        self._steps = np.arange(WINDOW, dtype=np.uint64)

    def next_due_ns(self) -> float:
        can_send = self._next < min(self.messages, self._oldest + WINDOW) and self._interval_ns
        return self.start_ns + self._next * self._interval_ns if can_send else np.inf

    def next_frames(self) -> bytes | memoryview:
        now_ns, first, slot = time.monotonic_ns(), self._next, self._next % WINDOW
        end = min(self.messages, self._oldest + WINDOW, first + WINDOW - slot)
        if self._interval_ns:
            end = min(end, int((now_ns - self.start_ns) // self._interval_ns) + 1)
        if end <= first:
            return b""
        count = self._flow.write(first, self._frames[: end - first])
        frames, slots, steps = self._frames[:count], slice(slot, slot + count), self._steps[:count]
        frames["request"] = steps + np.uint64(self.tag + first)
        self._sent_at[slots] = (
            self.start_ns + (steps + first) * self._interval_ns if self._interval_ns else now_ns
        )
        self._is_waiting[slots] = True
        self._next += count
        return frames.view(np.uint8).data

    def unanswered_frames(self) -> bytes:
        frame, frames = self._frames[:1], []
        for row in range(self._oldest, self._next):
            if self._is_waiting[row % WINDOW]:
                self._flow.write(row, frame)
                frame["request"] = self.tag + row
                frames.append(frame.tobytes())
        return b"".join(frames)

    def absorb(self, reports: Records) -> None:
        rows = (reports["request"] - np.uint64(self.tag)).view(np.int64)
        kinds, flags = reports["kind"].copy(), reports["flags"].copy()
        flags[(rows < self._oldest) | (rows >= self._next)] = 0  # another connection's
        self.trades += int(
            np.count_nonzero((kinds == ReportKind.FILL) & (flags & (OWN | MAKER) == OWN))
        )
        ends = flags & LAST != 0
        self.refused += int(np.count_nonzero(ends & (kinds == ReportKind.REJECTED)))
        slots = rows[ends] & (WINDOW - 1)
        count_latencies(self.histogram, time.monotonic_ns() - self._sent_at[slots])
        self._is_waiting[slots] = False
        self.answered += len(slots)
        self.parts -= len(slots)
        while self._oldest < self._next and not self._is_waiting[slot := self._oldest % WINDOW]:
            ahead = self._is_waiting[slot : slot + self._next - self._oldest]
            self._oldest += int(ahead.argmax()) or len(ahead)


def _target(client: Client, instrument: Instrument) -> Target:
    """Trade around the book if there is one, so as not to wreck it."""
    depth = client.depth(instrument.symbol, 1)
    prices = [level.price for level in depth.bids + depth.asks]
    prices = prices or list(filter(None, [instrument.reference_price]))
    price = sum(map(instrument.to_ticks, prices)) // len(prices) if prices else USUAL_PRICE
    return Target(instrument.number, instrument.lot, price)


def _drive(pairs: list[tuple[Client, Sender]], on_progress: Callable[[int], None]) -> None:
    answered, answered_at, shown_at = 0, time.monotonic(), 0.0
    while busy := [(client, sender) for client, sender in pairs if sender.parts]:
        poller = select.poll()
        for client, _ in busy:
            client._session.top_up()
            client._link.run_until(bool, 0)  # one round of sending and reading
            if (descriptor := client._link.fileno()) >= 0:
                poller.register(
                    descriptor, select.POLLIN | select.POLLOUT * bool(client._session.outgoing)
                )
        now, total = time.monotonic(), sum(sender.answered for _, sender in pairs)
        if total > answered or not any(sender._oldest < sender._next for _, sender in busy):
            answered_at = now
        if total > answered:
            answered = total
        elif now - answered_at > pairs[0][0].timeout:
            raise ExchangeError(f"the venue answered nothing for {pairs[0][0].timeout:g} s")
        elif (wait_ms := min(sender.next_due_ns() for _, sender in busy) / 1e6 - now * 1e3) > 2:
            poller.poll(min(wait_ms - 2, 20) // 1)
        else:
            os.sched_yield()
        if now - shown_at > 0.1:
            shown_at = now
            on_progress(total)


def run_load(
    address: str | None, plan: Plan, on_progress: Callable[[int], None] = lambda answered: None
) -> tuple[LoadResult, ExchangeError | None]:
    """The result, and what cut the run short if something did."""
    with contextlib.ExitStack() as stack:
        names = [
            plan.account or f"load-{plan.seed % 10**12}-{n}"
            for n in range(min(plan.clients, plan.messages))
        ]
        clients = [
            stack.enter_context(Client(address, name, token=plan.token, missed_reports=False))
            for name in names
        ]
        directory = clients[0]._session.ledger.directory
        targets = [
            _target(clients[0], each)
            for each in list(map(directory.find, plan.symbols)) or directory
        ]
        interval_ns, pairs = len(clients) * 1e9 / plan.rate if plan.rate else 0.0, []
        for number, client in enumerate(clients):
            share = len(range(number, plan.messages, len(clients)))
            flow = Flow(targets, plan.mix, plan.seed, number + 1, share)
            pairs.append((client, Sender(client._session.new_tag(share), flow, share, interval_ns)))
        started_at, start_ns, failure = time.time(), time.monotonic_ns(), None
        for number, (client, sender) in enumerate(pairs):
            sender.start_ns = start_ns + interval_ns * number / len(pairs)
            client._session.start(sender)
        try:
            _drive(pairs, on_progress)
        except ExchangeError as error:
            failure = error
        seconds, senders = (time.monotonic_ns() - start_ns) / 1e9, [sender for _, sender in pairs]
        failure = failure or next((sender.error for sender in senders if sender.error), None)
        if not (failure or plan.keep_orders or plan.account):
            scope: Sequence[str | None] = plan.symbols  # another symbol's venue may be down
            for client in clients:
                for symbol in scope or [None]:
                    client.cancel_all(symbol)
    totals = {
        "messages": plan.messages,
        "acknowledged": sum(sender.answered for sender in senders),
        "refused": sum(sender.refused for sender in senders),
        "trades": sum(sender.trades for sender in senders),
    }
    histogram = np.sum([sender.histogram for sender in senders], axis=0)
    return summarize(totals, started_at, seconds, latency_counts(histogram)), failure
