"""The journal reader, against files that are cut, flipped and forged."""

import random
import struct

import numpy as np
import pytest
from xxhash import xxh3_64_intdigest

from exchange import COMMAND, OrderBook, StorageError
from matcher import queries
from matcher.engine import Engine
from matcher.journal import Appender, Segment, start_segment
from matcher.snapshot import restore, take_snapshot
from matcher.snapshot_file import read_snapshot, write_snapshot
from tests.support import orders

BATCHES = [
    orders(size, first_id=100 * size, price=50 + size, side=size % 2) for size in (1, 4, 2, 3)
]


@pytest.fixture
def saved(tmp_path):
    book = OrderBook(capacity=100)
    book.submit("buy", 20, "0.50", display=5)
    book.submit("sell", 7)
    book.submit("sell", 9, "0.60")
    book.submit("buy", 3, stop_price="0.55")
    full = take_snapshot(book._book)
    with (path := tmp_path / "a.snapshot").open("wb") as file:
        write_snapshot(file, full._replace(accounts=full.accounts[:2]))
    return path


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "a.journal"
    appender = Appender(path, start_segment(path, 0, False), False)
    for position, batch in enumerate(BATCHES):
        appender.append(batch.tobytes(), position)
    appender.close(9)
    return path


def test_a_file_cut_anywhere_gives_whole_batches_or_an_error(path):
    data, head_size, counts = path.read_bytes(), Segment(path).head_size, set()
    for size in range(len(data) + 1):
        path.write_bytes(data[:size])
        if size < head_size:
            with pytest.raises(StorageError, match="damaged"):
                Segment(path)
            continue
        segment = Segment(path)
        assert segment.size + segment.torn == size
        assert b"".join(segment.commands()) == b"".join(BATCHES)[: segment.count * 64]
        counts.add(segment.count)
    assert counts == {0, 1, 5, 7, 10}


def test_any_flipped_byte_before_the_closing_batch_is_refused(path):
    data, dice = path.read_bytes(), random.Random(0)
    for offset in range(len(data) - 32):
        path.write_bytes(
            data[:offset] + bytes([data[offset] ^ 1 << dice.randrange(8)]) + data[offset + 1 :]
        )
        with pytest.raises(StorageError):
            Segment(path)


def test_a_batch_taken_out_of_the_middle_is_noticed(path):
    data, start = path.read_bytes(), Segment(path).head_size + 32
    path.write_bytes(data[:start] + data[start + 32 + 64 :])
    with pytest.raises(StorageError, match="later ones follow"):
        Segment(path)


def test_a_snapshot_that_is_cut_or_flipped_is_refused(saved):
    data = saved.read_bytes()
    for at in range(0, len(data), 7):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 64]) + data[at + 1 :]):
            saved.write_bytes(damaged)
            with pytest.raises(StorageError):
                read_snapshot(saved)


@pytest.mark.filterwarnings("ignore")  # NumPy's, about the headers that it is given
def test_forged_files_with_good_checksums_are_refused_or_run_safely(saved):
    """The bounds-checked run of the suite includes this."""
    data, outcomes = saved.read_bytes(), set()
    for seed in range(600):
        dice, head = random.Random(seed), bytearray(data)
        for _ in range(dice.choice([1, 2, 6])):
            head[dice.randrange(24, len(data))] = dice.choice(
                [0, 1, 2, 127, 255, dice.randrange(256)]
            )
        struct.pack_into("<Q", head, 16, xxh3_64_intdigest(head[24:]))
        saved.write_bytes(head)
        noise = np.concatenate(BATCHES * 3).view(np.uint8)
        noise[[dice.randrange(len(noise)) for _ in range(60)]] = [
            dice.choice([0, 1, 3, 5, 7, 255]) for _ in range(60)
        ]
        try:
            book = restore(read_snapshot(saved))
        except StorageError:
            outcomes.add("refused")
            continue
        Engine(book, lambda *_: None, publishes=True).drain(noise.view(COMMAND))
        assert len(queries.orders(book)) == book.state["live"][0], seed
        outcomes.add("ran")
    assert outcomes == {"refused", "ran"}
