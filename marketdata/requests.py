"""What the market-data process asks of the matchers. Asking never waits for one."""

import itertools
import time
from collections.abc import Iterable

import numpy as np

from exchange_protocol.codes import FeedRequest
from exchange_protocol.prices import Directory
from exchange_protocol.records import FEED_REQUEST
from ringbuf.ring import Rings, write


class Requests:
    def __init__(self, rings: Rings, directory: Directory) -> None:
        self._rings = rings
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
        self._unsent.setdefault(self._shard_of[symbol], {})[FeedRequest.SNAPSHOT, symbol] = 0

    def send(self) -> bool:
        """True if some did not fit their ring."""
        for shard, unsent in list(self._unsent.items()):
            rows = [(ticket, symbol, kind, b"") for (kind, symbol), ticket in unsent.items()]
            written = write(self._rings, shard, np.array(rows, FEED_REQUEST))
            self._unsent[shard] = dict(itertools.islice(unsent.items(), written, None))
            if written == len(rows):
                del self._unsent[shard]
        return bool(self._unsent)
