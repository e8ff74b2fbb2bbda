"""Odd settings and unlucky moments."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from exchange import Feed, Venue
from exchange.files.config import load_settings
from exchange.venue import plan
from exchange.venue.journal_reader import JournalReader
from exchange_protocol.errors import BadInput
from tests.support import ROOT, environment, orders, pids, wait_for
from tests.wire import Wire, login, subscribe

ON_A_SMALL_DISK = """
import shutil, sys
from pathlib import Path
from exchange import ExchangeError, Venue
from tests.support import orders

def leave(free):
    filler = Path(sys.argv[1], "filler")
    filler.write_bytes(b"")
    filler.write_bytes(bytes(max(0, shutil.disk_usage(sys.argv[1]).free - free)))

settings = {"symbols": "AAPL", "data_dir": Path(sys.argv[1], "data")}
with Venue(**settings) as venue, venue.client(timeout=0.5) as client:
    leave(300_000)  # the journal fits, and its reports then do not
    try:
        client.process(orders(4000, price=1))
    except ExchangeError:
        venue._process.wait()
    print(venue.log)
leave(20_000)
try:
    Venue(**settings).close()
except ExchangeError as error:
    print(error)
leave(2**30)
with Venue(**settings) as venue, venue.client() as client:
    print(len(client.open_orders()) > 0)
"""


@pytest.mark.slow
def test_a_disk_that_is_really_full_is_named_under_load_and_at_the_next_start(tmp_path):
    mount = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=4m disk "$0" && exec "$@"']
    mount.append(tmp_path)
    if not shutil.which("unshare") or subprocess.run([*mount, "true"], check=False).returncode:
        pytest.skip("needs a mount namespace")
    script = [*mount, sys.executable, "-c", ON_A_SMALL_DISK, tmp_path]
    said = subprocess.check_output(script, text=True, env=environment(), cwd=ROOT, timeout=300)
    under_load, at_start, resumed = filter(None, said.splitlines())
    assert "space" in under_load
    assert "No space left" in at_start
    assert resumed == "True"


def test_a_report_log_must_hold_a_report_from_every_shard():
    settings = load_settings(symbols="AAPL", shards=65, retention={"reports": 64})
    with pytest.raises(BadInput, match=r"retention\.reports"):
        plan.assign_shards(settings)


@pytest.mark.slow
def test_a_subscriber_that_lags_when_the_venue_stops_is_told_of_every_trade():
    limits, count = {"subscriber_buffer_mb": 0.01}, 20_000
    with (
        Venue("AAPL", limits=limits, retention={"trades": 64}) as venue,
        Wire(venue.feed_address, login()[:64] + subscribe(1), 65536) as slow,
    ):
        assert (slow.read().kind, slow.read(feed=True).kind) == (128, 14)
        with venue.client() as client:
            client.process(orders(count, price=1))
            client.process(orders(1, count + 1, side=1, price=1, quantity=count))
        with Feed(venue.address, "AAPL", "status") as witness:
            os.kill(venue.pid, signal.SIGTERM)
            wait_for(lambda: witness.poll(0.01) is None and witness._session.shutdown_notice)
        events = list(iter(lambda: slow.read(feed=True), None))
    assert events[-1].kind == 129
    assert sum(each.quantity for each in events[:-1]) == count  # a trade's is 1, like a gap's


@pytest.mark.skipif(not hasattr(signal, "SIGRTMIN"), reason="needs a signal with no name")
def test_a_process_killed_by_a_nameless_signal_is_restarted(venue):
    old = pids(venue)["matcher 0"]
    os.kill(old, signal.SIGRTMIN + 1)
    wait_for(lambda: pids(venue)["matcher 0"] != old)
    with venue.client() as client:
        assert client.submit("AAPL", "buy", 1, 1).status == "open"


def test_the_journal_can_be_read_while_its_venue_deletes_old_segments(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/format-1", tmp_path / "data")
    everything, history = list(JournalReader(folder).commands()), JournalReader(folder)
    min((folder / "journal").iterdir()).unlink()
    assert 0 < len(list(history.commands())) < len(everything)
    assert "deleted" in history.notes[0]
