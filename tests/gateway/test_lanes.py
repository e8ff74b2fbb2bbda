"""The compiled loop has only so many lanes, and hands back what it cannot finish."""

import contextlib
import os
from pathlib import Path

import numpy as np
import psutil
import pytest

from exchange import REPORT, Feed, Venue
from gateway.express import MOST_LANES
from tests.support import PATIENCE, orders, pids, wait_for
from tests.wire import Wire, command, login


def logged_in(venue, name, **options):
    wire = Wire(venue.address, login(name.encode()), **options)
    wire.read()
    return wire


def test_more_connections_than_lanes_come_and_go_and_each_gets_its_own_reports(venue):
    with contextlib.ExitStack() as stack:
        wires = [stack.enter_context(logged_in(venue, f"lane-{n}")) for n in range(MOST_LANES + 8)]
        for turn in range(6):
            for number, wire in enumerate(wires):
                wire.send(command(id=turn, quantity=number + 1))
            assert [(r.id, r.quantity) for r in map(Wire.read, wires)] == [
                (turn, number + 1) for number in range(len(wires))
            ]
            wires.pop(turn).__exit__()


def test_a_second_connection_of_an_account_gets_its_reports_too(venue):
    with logged_in(venue, "twice") as first:
        for number in range(3):
            first.send(command(id=number))
            first.read()
        with logged_in(venue, "twice") as second:
            first.send(command(id=7))
            assert first.read().id == second.read().id == 7
        first.send(command(id=8))
        assert first.read().id == 8


def test_reports_that_a_socket_takes_only_in_part_come_whole_and_in_order(venue):
    with logged_in(venue, "slow", receive_buffer=4096) as slow, venue.client() as other:
        for number in range(60):
            slow.send(command(id=number, quantity=1000))
            slow.read()
        for start in range(0, 60_000, 20_000):
            other.process(orders(20_000, start, side=1, price=100))
        fills = np.frombuffer(slow.file.read(60_000 * 64), REPORT)
        assert (np.diff(fills["venue_id"]) == 1).all()


@pytest.mark.slow
def test_a_system_without_epoll_trades_and_sleeps(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import select\ndel select.epoll\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with (
        Venue("AAPL", idle="sleep") as venue,
        venue.client() as client,
        Feed(venue.address, "AAPL", "trades", timeout=PATIENCE) as feed,
    ):
        assert len(client.process(orders(50_000, side=1, price=1))) == 50_000
        for _ in range(20):
            assert client.submit("AAPL", "buy", 1).filled == next(feed).quantity == 1
        for name in ("gateway", "marketdata"):
            held = Path(f"/proc/{pids(venue)[name]}/fd").iterdir()
            assert not [each for each in held if "eventpoll" in str(each.resolve())]
            wait_for(lambda name=name: psutil.Process(pids(venue)[name]).status() == "sleeping")
