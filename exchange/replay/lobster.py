"""Reads a LOBSTER message file once, whole, so that a bad row stops a replay before it begins."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import IO, NamedTuple

import numpy as np

from exchange.files.columns import Column
from exchange.files.table import Table
from exchange_protocol.codes import MAX_QUANTITY
from exchange_protocol.errors import BadInput
from exchange_protocol.records import Records

BUY, SELL = 0, 1
LARGEST = 2**63 - 1
CHUNK = 16_384  # rows in memory at a time
SHALLOW_SHARE, SHALLOW_COUNT = 0.1, 20

_COLUMNS = (
    Column("time", "time timestamp seconds sec ts timesec", required=True),
    Column("type", "type eventtype event messagetype msgtype kind", required=True),
    Column("id", "orderid id order orderref reference", required=True),
    Column("size", "size ordersize quantity qty shares volume", required=True),
    Column("price", "price orderprice px", required=True),
    Column("direction", "direction side tradedirection dir", required=True),
    Column("participant", "participant mpid", by_place=True),
)
_LAYOUT = "time, type, order id, size, price, direction"


class Type(IntEnum):
    ADD = 1
    REDUCE = 2
    DELETE = 3
    EXECUTE = 4
    HIDDEN = 5
    CROSS = 6
    HALT = 7


class Message(NamedTuple):
    """`price` is in 0.0001 dollars. `ends` says that the recorded order is no more."""

    time_ns: int
    type: int
    order_id: int
    size: int
    price: int
    side: int
    ends: int = 0


_SPOOLED = np.dtype([(name, "i8") for name in Message._fields])


def _parse(table: Table, cells: list[str]) -> Message:
    if not 6 <= len(cells) <= 7:  # some files end with the market participant
        hint = "; is this the orderbook file?" if len(cells) % 4 == 0 else ""
        raise table.error(f"a message has 6 cells ({_LAYOUT}), not {len(cells)}{hint}")
    seconds, kind = table.decimal(cells[0], "the time"), table.integer(cells[1], "the type")
    if not 0 <= seconds < 2**32:
        raise table.error(f"the time must be in seconds after midnight, not {seconds}")
    if not 1 <= kind <= 7:
        raise table.error(f"the type must be from 1 to 7, not {kind}")
    time_ns = int(seconds * 10**9)
    if kind in (Type.HIDDEN, Type.CROSS):
        return Message(time_ns, kind, 0, 0, 0, 0)
    price = table.integer(cells[4], "the price in 0.0001 dollars")
    if kind == Type.HALT:
        if price not in (-1, 0, 1):
            raise table.error(f"the price of a halt must be -1, 0 or 1, not {price}")
        return Message(time_ns, kind, 0, 0, price, 0)
    order_id, size = table.integer(cells[2], "the order id"), table.integer(cells[3], "the size")
    direction = -1 if cells[5] == "-1" else table.integer(cells[5], "the direction")
    for what, value, low, high in (
        ("order id", order_id, 0, LARGEST),
        ("size", size, 1, MAX_QUANTITY),
        ("price", price, 1, LARGEST),
    ):
        if not low <= value <= high:
            raise table.error(f"the {what} must be from {low} to {high:,}, not {value}")
    if direction not in (1, -1):
        raise table.error(f"the direction must be 1 (buy) or -1 (sell), not {direction}")
    return Message(time_ns, kind, order_id, size, price, BUY if direction == 1 else SELL)


class Recording:
    """A file's messages, kept in `spool`. Memory holds only live orders and the `seeds`.

    A seed is an order that the file refers to but never adds, with all the size that it loses.
    `opening` is the rest of the book at the start, if that is known.
    """

    def __init__(
        self,
        raw: IO[bytes],
        name: str,
        spool: IO[bytes],
        columns: str,
        warn: Callable[[str], None],
    ) -> None:
        self.name = name
        self.types: Counter[int] = Counter()
        self.start_ns = self.end_ns = 0
        self.opening: list[Message] = []
        self._first_added: int | None = None
        self._spool = spool
        self._seeds: dict[int, Message] = {}
        self._live: dict[int, tuple[int, int, int]] = {}  # side, price and size, by id
        self._levels = Counter[int](), Counter[int]()
        self._traded_through = 0
        table = Table(raw, name, columns=_COLUMNS, given=columns, warn=warn)
        messages = (self._follow(_parse(table, cells)) for cells in table)
        while chunk := list(itertools.islice(messages, CHUNK)):
            spool.write(np.array(chunk, _SPOOLED).tobytes())
        if not self.types:
            raise BadInput(f"{name} has no messages: expected rows of {_LAYOUT}")
        self._live.clear()
        referred = np.fromiter(self._seeds, np.int64)
        for rows in self._chunks():
            added = rows["order_id"][rows["type"] == Type.ADD]
            for order_id in added[np.isin(added, referred)].tolist():
                self._seeds.pop(order_id, None)
        self.seeds = [self._seeds[order_id] for order_id in sorted(self._seeds)]

    def __len__(self) -> int:
        return self.types.total()

    def __iter__(self) -> Iterator[Message]:
        for rows in self._chunks():
            yield from map(Message._make, rows.tolist())

    def opening_seeds(self) -> list[Message]:
        """Those in the book from the start: Nasdaq numbers orders as they come."""
        first = self._first_added
        return [seed for seed in self.seeds if first is None or seed.order_id < first]

    def starts_mid_session(self) -> bool:
        return self._is_many(len(self.opening_seeds()))

    def why_shallow(self) -> str | None:
        """A file cut at a few levels leaves out what happens to orders beyond them."""
        executions = self.types[Type.EXECUTE]
        if self._traded_through >= max(SHALLOW_COUNT, SHALLOW_SHARE * executions):
            passed = f"{self._traded_through:,} of its {executions:,} executions"
            return f"{passed} pass over a better order that it has not deleted"
        # Orders from before the start say nothing of the depth, unless the file has no others.
        unseen = len(self.seeds) - (len(self.opening_seeds()) if self.types[Type.ADD] else 0)
        if self._is_many(unseen):
            return f"{unseen:,} of its {self._orders():,} orders are never added"
        return "its name says level 1" if re.search(r"_message_1(\.|$)", self.name) else None

    def _orders(self) -> int:
        return self.types[Type.ADD] + len(self.seeds)

    def _is_many(self, orders: int) -> bool:
        return orders >= max(SHALLOW_COUNT, SHALLOW_SHARE * self._orders())

    def _chunks(self) -> Iterator[Records]:
        self._spool.seek(0)
        while data := self._spool.read(CHUNK * _SPOOLED.itemsize):
            yield np.frombuffer(data, _SPOOLED)

    def _follow(self, message: Message) -> Message:
        time_ns, kind, order_id, size, price, side, _ = message
        self.start_ns = self.start_ns if self.types else time_ns
        self.end_ns = max(self.end_ns, time_ns)
        self.types[kind] += 1
        if kind > Type.EXECUTE:
            return message
        if kind == Type.EXECUTE and (prices := self._levels[side]):
            self._traded_through += max(prices) > price if side == BUY else min(prices) < price
        if kind == Type.ADD:
            if self._first_added is None:
                self._first_added = order_id
            if order_id not in self._live:
                self._live[order_id] = side, price, size
                self._levels[side][price] += 1
        elif order_id not in self._live:
            seed = self._seeds.get(order_id) or message._replace(type=Type.ADD, size=0)
            self._seeds[order_id] = seed._replace(size=min(seed.size + size, MAX_QUANTITY))
        else:
            side, price, left = self._live.pop(order_id)
            if kind != Type.DELETE and left > size:
                self._live[order_id] = side, price, left - size
                return message
            self._levels[side][price] -= 1
            if not self._levels[side][price]:
                del self._levels[side][price]
            return message._replace(ends=1)
        return message
