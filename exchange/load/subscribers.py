"""Subscribers to trades and depth, in processes of their own so as not to delay the sending.

The generator notes when the order behind each trade was due, and a subscriber when the trade
came. Both read this host's monotonic clock, so the venue may be anywhere. Over its standard input
a process is sent its task, then how many trades to wait for, and then the generator's notes.
"""

import contextlib
import os
import pickle
import select
import sys
import time
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from exchange.client.batch_session import BatchSession
from exchange.client.children import start_module
from exchange.client.closing import Closing
from exchange.client.connection import FeedConnection
from exchange.client.feed_session import DEFAULT_CHANNELS
from exchange.load.histogram import BUCKETS, count_latencies, latency_counts
from exchange.load.result import FeedResult, latency_fields, merge_feeds
from exchange_protocol.codes import ID_BITS, EventKind
from exchange_protocol.errors import ExchangeError
from exchange_protocol.records import Records

MOST_TRADES = 2**19  # that one process keeps the times of
PATIENCE_S = 10.0
POLL_MS = 50
SATURATED = 0.9  # of the time with something to do


class TradeTimes:
    """A time for each trade, or once there are too many for every 2nd, 4th, ... of each symbol."""

    def __init__(self, most: int = MOST_TRADES) -> None:
        self._rows = np.empty((2, most), np.int64)
        self._count = self._skip_mask = 0

    def add(self, keys: Records, times_ns: Records | int) -> None:
        """A key is a symbol's number, above the count of its trades."""
        rows = np.empty((2, len(keys)), np.int64)
        rows[0], rows[1] = keys, times_ns
        rows = self._thinned(rows)
        while self._count + rows.shape[1] > self._rows.shape[1]:
            self._skip_mask = 2 * self._skip_mask + 1
            rows, self._count = self._thinned(np.hstack([self.rows, rows])), 0
        self._rows[:, self._count : self._count + rows.shape[1]] = rows
        self._count += rows.shape[1]

    def _thinned(self, rows: Records) -> Records:
        return rows[:, rows[0] & self._skip_mask == 0] if self._skip_mask else rows

    @property
    def rows(self) -> Records:
        return self._rows[:, : self._count]

    def since(self, earlier: Records) -> Records:
        """How much later each trade is here than in another's `rows`, which are sorted by key."""
        keys, times_ns = self.rows
        at = np.searchsorted(earlier[0], keys)
        known = np.flatnonzero(at < earlier.shape[1])
        known = known[earlier[0, at[known]] == keys[known]]
        delays: Records = times_ns[known] - earlier[1, at[known]]
        return delays


class _Subscriber:
    def __init__(self, address: str | None, symbols: Sequence[str], most: int) -> None:
        self._session = BatchSession(symbols or None, DEFAULT_CHANNELS, None)
        self.connection = FeedConnection(self._session, address)
        self.times = TradeTimes(most)
        self.before = sum(self._session.trades_so_far.values())
        self.received = self.missed = 0

    def read(self) -> None:
        self.connection.run_until(bool, 0)
        now_ns, batches = time.monotonic_ns(), self._session.events
        while batches:
            events: Records = batches.popleft()
            if events["kind"][0] == EventKind.GAP:  # which comes in an array of its own
                self.missed += int(events["quantity"][0])
            elif len(trades := events.compress(events["kind"] == EventKind.TRADE)):
                self.received += len(trades)
                self.times.add(
                    trades["symbol"].astype(np.int64) << ID_BITS | trades["sequence"], now_ns
                )

    def lacks(self, total: int) -> int:
        return max(0, total - self.before - self.received - self.missed)


def _read_some(subscribers: Sequence[_Subscriber], *others: int) -> tuple[float, bool]:
    """Returns the seconds for which it waited, and whether one of the others can be read."""
    poller, descriptors = select.poll(), [each.connection.fileno() for each in subscribers]
    for descriptor in (*descriptors, *others):
        if descriptor >= 0:
            poller.register(descriptor, select.POLLIN)
    began = time.monotonic()
    ready = dict(poller.poll(POLL_MS))
    waited = time.monotonic() - began
    for descriptor, each in zip(descriptors, subscribers, strict=True):
        if descriptor in ready or not each.connection.session.logged_in:
            each.read()
    return waited, any(each in ready for each in others)


def _send(pipe: IO[bytes], value: object) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def _serve(parent: IO[bytes], answers: IO[bytes]) -> FeedResult:
    address, symbols, count = pickle.load(parent)
    subscribers = [_Subscriber(address, symbols, MOST_TRADES // count) for _ in range(count)]
    _send(answers, None)
    began, idle, is_over = time.monotonic(), 0.0, False
    while not is_over:
        waited, is_over = _read_some(subscribers, parent.fileno())
        idle += waited
    is_saturated = idle < (1 - SATURATED) * (time.monotonic() - began)
    total, lacked, deadline = pickle.load(parent), 0, 0.0
    while lacking := sum(each.lacks(total) for each in subscribers):
        if lacking != lacked:
            lacked, deadline = lacking, time.monotonic() + PATIENCE_S
        elif time.monotonic() > deadline:
            break
        _read_some(subscribers)
    due, histogram = pickle.load(parent), np.zeros(BUCKETS, np.int64)
    for each in subscribers:
        histogram += count_latencies(each.times.since(due))
    return FeedResult(
        subscribers=count,
        received=sum(each.received for each in subscribers),
        missed=sum(each.missed for each in subscribers) + lacking,
        subscribers_limited=is_saturated,
        **latency_fields(latency_counts(histogram)),
    )


class Subscribers(Closing):
    """They share a process for every two cores, and are all subscribed once this is made."""

    def __init__(self, address: str | None, symbols: Sequence[str], count: int) -> None:
        self._address, self._symbols = address, symbols
        self._processes: list[Any] = []
        shares = min(count, max(1, (os.cpu_count() or 1) // 2))
        try:
            for number in range(shares):
                process = start_module(__name__)
                self._processes.append(process)
                self._tell([process], (address, symbols, len(range(number, count, shares))))
            self._answers()
        except BaseException:
            self.close()
            raise

    def _tell(self, processes: Sequence[Any], value: object) -> None:
        for each in processes:
            with contextlib.suppress(BrokenPipeError):  # its answer will say why
                _send(each.stdin, value)

    def _answers(self) -> list[Any]:
        try:
            answers = [pickle.load(each.stdout) for each in self._processes]
        except EOFError:
            answers = ["its process ended"]
        for why in (each for each in answers if isinstance(each, str)):
            raise ExchangeError(f"a subscriber failed: {why}")
        return answers

    def finish(self, due: TradeTimes) -> FeedResult | None:
        """Wait until they have all the trades that the venue has made."""
        session = BatchSession(self._symbols or None, "trades", None)
        with FeedConnection(session, self._address):
            self._tell(self._processes, sum(session.trades_so_far.values()))
        self._tell(self._processes, due.rows[:, np.argsort(due.rows[0])])
        return merge_feeds(self._answers())

    def close(self) -> None:
        for each in self._processes:
            with contextlib.suppress(BrokenPipeError), each:
                each.kill()


if __name__ == "__main__":
    with contextlib.suppress(EOFError, BrokenPipeError):  # the generator has gone
        try:
            _send(sys.stdout.buffer, _serve(sys.stdin.buffer, sys.stdout.buffer))
        except ExchangeError as error:
            _send(sys.stdout.buffer, str(error))
