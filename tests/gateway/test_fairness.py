"""What one connection does must cost no other its turn, its reports or the venue."""

import contextlib
import os
import resource
import signal
import struct
import sys

import psutil
import pytest

from exchange import Reason, Venue
from tests.support import orders, pids, wait_for
from tests.wire import Notice, Wire, command, login

DEPTH, STATUS = command(kind=34), struct.pack("<BB62x", 48, 1)


@pytest.mark.parametrize("question", [DEPTH, STATUS], ids=["depth", "status"])
def test_a_flood_of_questions_keeps_no_one_waiting_and_is_all_answered(venue, question):
    gateway = pids(venue)["gateway"]
    with Wire(venue.address, login(b"rude")) as rude, Wire(venue.address, login(b"bob")) as bob:
        assert rude.read().kind == bob.read().kind == 128
        for _ in range(2):  # so that the selector lists it first
            rude.send(question)
            rude.read()
        os.kill(gateway, signal.SIGSTOP)
        try:
            wait_for(lambda: psutil.Process(gateway).status() == psutil.STATUS_STOPPED)
            rude.send(question * 200 + command())
            bob.send(command())
        finally:
            os.kill(gateway, signal.SIGCONT)
        frames = [rude.read() for _ in range(201)]
        (report,) = [each for each in frames if not isinstance(each, Notice)]
        assert bob.read().venue_id < report.venue_id


def test_an_unread_answer_does_not_make_old_reports_owed_again(venue):
    with venue.client("alice") as alice, venue.client("bob") as bob:
        alice.process(orders(100_000, price=1))
        connections = bob.status().connections
        with Wire(venue.address, login(b"alice") + command(kind=32), receive_buffer=4096) as deaf:
            deaf.read()
            assert deaf.file.read(1) == bytes([130])
            alice.close()
            wait_for(lambda: bob.status().connections == connections)
        wait_for(lambda: bob.status().connections < connections)
    with venue.client("alice") as alice:
        alice.sync()
        assert next(alice.reports(0), None) is None


@pytest.fixture(scope="module")
def tight():
    with Venue("AAPL", limits={"client_buffer_mb": 0.1}) as venue:
        yield venue


def test_an_answer_may_be_larger_than_the_clients_buffer(tight):
    with tight.client("alice") as alice:
        alice.process(orders(100_000, price=1))
    with Wire(tight.address, login(b"alice", flags=2) + command(kind=32), 4096) as slow:
        slow.read()
        assert len(slow.read().payload) == 100_000 * 64


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_connections_leave_the_gateway_descriptors_for_its_files(tight):
    gateway = pids(tight)["gateway"]
    with Wire(tight.address) as first, contextlib.ExitStack() as crowd:
        tight.client().close()  # so the first has been accepted
        most = psutil.Process(gateway).num_fds() + 20
        resource.prlimit(gateway, resource.RLIMIT_NOFILE, (most, most))
        wires = [crowd.enter_context(Wire(tight.address, login())) for _ in range(40)]
        wires[5].read()
        first.send(login(b"newcomer")[:-1])
        for _ in range(40):  # the gateway takes one connection a turn
            wires[0].send(STATUS)
            assert wires[0].read().reason == Reason.NONE
        first.send(b"\0")
        assert first.read().kind == 128
    assert pids(tight)["gateway"] == gateway
