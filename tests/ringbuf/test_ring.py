"""The ring, between real processes."""

import multiprocessing
import os
from pathlib import Path

import numpy as np
import pytest

from ringbuf import idle, ring
from ringbuf.memory import SharedMemoryError, shared_array
from ringbuf.producer import Producer
from tests.support import PATIENCE, wait_for

RECORD = np.dtype([("words", "i8", 8)], align=True)
FOREVER = -1  # with no time-out, a lost wake-up hangs the test rather than passing it slowly


def numbered(start, count):
    records = np.zeros(count, RECORD)
    records["words"] = np.arange(start, start + count)[:, None] * 8 + np.arange(8)
    return records


class Pipe:
    def __init__(self, capacity, spin_ns=0):
        self.bells = ring.create_bell(), ring.create_bell()
        self.rings = ring.create_rings(RECORD, capacity, self.bells[:1], self.bells[1:])
        self.pace = idle.create_pace(spin_ns)
        self.producer = Producer(self.rings, self.bells[0], self.pace, FOREVER)

    def flag(self, name):
        return self.rings.controls[name][0]

    def take(self, most):
        controls, bell, records = self.rings.controls, self.bells[1].listen, np.zeros(most, RECORD)
        while not (count := ring.read(self.rings, 0, records)):
            if not idle.spin(controls, controls[:0], idle.NOTHING, self.pace):
                idle.sleep(controls, controls[:0], bell, bell, FOREVER, idle.SCRATCH, 1)
        return records[:count]


@pytest.fixture
def elsewhere():
    started = []

    def start(function):
        started.append(multiprocessing.get_context("fork").Process(target=function))
        started[-1].start()

    yield start
    for process in started:
        process.join(PATIENCE)
        process.kill()
        assert process.exitcode == 0


def test_a_full_ring_takes_nothing_and_an_empty_one_gives_nothing():
    rings, out = Pipe(8).rings, np.zeros(20, RECORD)
    assert ring.read(rings, 0, out) == 0
    assert ring.write(rings, 0, numbered(0, 20)) == 8
    assert ring.write(rings, 0, numbered(8, 1)) == 0
    assert ring.read(rings, 0, out[:3]) == 3
    assert ring.write(rings, 0, numbered(8, 20)) == 3
    assert ring.read(rings, 0, out[3:]) == 8
    assert (out[:11] == numbered(0, 11)).all()


@pytest.mark.parametrize(("capacity", "spin_ns"), [(2, 0), (64, 0), (64, 50_000), (4096, 50_000)])
def test_every_record_arrives_whole_and_in_order_through_wrap_around(elsewhere, capacity, spin_ns):
    pipe, total = Pipe(capacity, spin_ns), min(capacity * 2000, 500_000)
    sent, random = numbered(0, total), np.random.default_rng(capacity)

    def produce():
        for piece in np.split(sent, np.sort(random.integers(0, total, total // capacity))):
            pipe.producer.write(piece)

    elsewhere(produce)
    received = 0
    while received < total:
        piece = pipe.take(int(random.integers(1, 2 * capacity)))
        assert piece.tobytes() == sent[received : received + len(piece)].tobytes()
        received += len(piece)


def test_no_wake_up_is_lost_when_both_sides_sleep_at_every_message(elsewhere):
    there, back, rounds = Pipe(2), Pipe(2), 5000
    elsewhere(lambda: [back.producer.write(there.take(1)) for _ in range(rounds)])
    for number in range(rounds):
        there.producer.write(numbered(number, 1))
        assert back.take(1)["words"][0, 0] == number * 8


def test_a_record_published_just_before_the_flag_is_raised_is_seen():
    pipe = Pipe(8)
    pipe.producer.write(numbered(0, 1))  # no flag yet, so no bell
    bell = pipe.bells[1].listen
    with pytest.raises(BlockingIOError):
        os.read(bell, 1)
    idle.sleep(pipe.rings.controls, pipe.rings.controls[:0], bell, bell, FOREVER, idle.SCRATCH, 1)
    assert not pipe.flag("consumer_asleep")


def test_a_producer_sleeps_on_a_full_ring_until_there_is_room(elsewhere):
    pipe = Pipe(8)
    elsewhere(lambda: pipe.producer.write(numbered(0, 12)))
    wait_for(lambda: pipe.flag("producer_asleep"))
    assert pipe.flag("head") == 8
    assert (np.concatenate([pipe.take(8), pipe.take(8)]) == numbered(0, 12)).all()


def test_capacity_must_be_a_power_of_two():
    with pytest.raises(ValueError, match="power of two"):
        Pipe(12)


@pytest.mark.skipif(not Path("/dev/shm").is_dir(), reason="needs /dev/shm")
def test_a_segment_has_no_name_and_too_large_a_one_is_explained():
    array = shared_array("i8", 1000)
    maps = Path("/proc/self/maps").read_text().splitlines()
    (line,) = [each for each in maps if each.startswith(f"{array.ctypes.data:x}-")]
    assert "/dev/shm/exchange-" in line
    assert line.endswith("(deleted)")
    with pytest.raises(SharedMemoryError, match="enlarge /dev/shm"):
        shared_array("u1", 2**46)


def test_writing_is_a_sign_of_life_though_the_ring_never_fills():
    pipe, heartbeat = Pipe(64), np.zeros(1, np.int64)
    Producer(pipe.rings, pipe.bells[0], pipe.pace, heartbeat=heartbeat).write(numbered(0, 1))
    assert heartbeat[0]
