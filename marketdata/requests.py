"""What the market-data process asks of the matchers. Asking never waits for one."""

import itertools
import time
from collections.abc import Iterable

import numpy as np

from exchange_protocol.codes import FeedRequest
from exchange_protocol.prices import Directory
from exchange_protocol.records import FEED_REQUEST
from ringbuf.jit import Array, machine_code
from ringbuf.ring import Rings, write

# A matcher does not trade while it lists a book. Between two rounds of snapshots it is left alone
# for several times what they can have cost, however often subscribers ask.
PAUSE_PER_ORDER_S = 2e-6


class Requests:
    def __init__(self, rings: Rings, directory: Directory, resting: Array) -> None:
        self._rings = rings
        self._resting = resting  # orders, by shard
        self._snapshots: dict[int, set[int]] = {}  # by shard, the symbols of its next round
        self._round_due = [0.0] * len(rings.controls)
        self._shard_of = [each.shard for each in directory]
        # By shard, the ticket for each kind and symbol. Asking twice is asking once.
        self._unsent: dict[int, dict[tuple[int, int], int]] = {}
        # Above any that a predecessor left in the rings.
        self._tickets = itertools.count(time.monotonic_ns())
        for shard in range(len(rings.controls)):
            self._unsent[shard] = {(FeedRequest.REFRESH, 0): 0}

    def catch_up(self, symbols: Iterable[int]) -> tuple[list[int], int]:
        """Once these shards have echoed this ticket, the tape has all that they did before now."""
        shards, ticket = list({self._shard_of[symbol] for symbol in symbols}), next(self._tickets)
        for shard in shards:
            self._unsent.setdefault(shard, {})[FeedRequest.CATCH_UP, 0] = ticket
        return shards, ticket

    def snapshot(self, symbol: int) -> None:
        self._snapshots.setdefault(self._shard_of[symbol], set()).add(symbol)

    def send(self) -> bool:
        """True if some are not due yet, or did not fit their ring."""
        if self._snapshots:
            self._begin_rounds()
        for shard, unsent in list(self._unsent.items()):
            rows = [(ticket, symbol, kind, b"") for (kind, symbol), ticket in unsent.items()]
            written = machine_code(write)(self._rings, shard, np.array(rows, FEED_REQUEST))
            self._unsent[shard] = dict(itertools.islice(unsent.items(), written, None))
            if written == len(rows):
                del self._unsent[shard]
        return bool(self._unsent or self._snapshots)

    def _begin_rounds(self) -> None:
        now = time.monotonic()
        for shard in [each for each in self._snapshots if self._round_due[each] <= now]:
            self._round_due[shard] = now + int(self._resting[shard]) * PAUSE_PER_ORDER_S
            for symbol in sorted(self._snapshots.pop(shard)):
                self._unsent.setdefault(shard, {})[FeedRequest.SNAPSHOT, symbol] = 0
