"""A closed terminal, deleted files and low limits: the venue goes on, or names the cause."""

import contextlib
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from exchange import Client, Feed, Reason, Rejected, Side, Venue, VenueUnavailable
from matcher.keeper import RETRY_S
from tests.exchange.bridges.fix.trader import Trader
from tests.exchange.bridges.web.support import request
from tests.support import (
    EXCHANGE,
    PATIENCE,
    ROOT,
    environment,
    frozen,
    has_ended,
    kill,
    kill_everything,
    orders,
    pids,
    wait_for,
)

only_linux = pytest.mark.skipif(sys.platform != "linux", reason="measures as Linux does")


@contextlib.contextmanager
def shell(folder, before, *flags):
    """`exchange up`, behind some words of the shell."""
    up = [*EXCHANGE, "up", "--port", "0", "--ready-file", folder / "ready.json", *flags]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    options = {"env": environment(TMPDIR=str(folder)), "text": True, "process_group": 0}
    with subprocess.Popen(["bash", "-c", f'{before} "$@"', "-", *up], **pipes, **options) as venue:
        try:
            venue.is_up = venue.stdout.readline() == "The venue is up.\n"
            if venue.is_up:
                venue.ready = json.loads((folder / "ready.json").read_text())
                venue.address, venue.http_address = venue.ready["venue"], venue.ready["http"]
            yield venue
        finally:
            venue.terminate()
            venue.log = venue.communicate(timeout=PATIENCE)[1]
    assert "Traceback" not in venue.log


@pytest.mark.slow
def test_under_nohup_a_hangup_changes_nothing(tmp_path):
    with shell(tmp_path, "exec nohup", "--symbols", "A") as venue, Client(venue.address) as client:
        os.killpg(venue.pid, signal.SIGHUP)
        client.submit("A", "buy", 1, 1)
        (tmp_path / "ready.json").unlink()  # its return shows that the supervisor has gone on
        wait_for((tmp_path / "ready.json").exists)
        assert json.loads((tmp_path / "ready.json").read_text()) == venue.ready
        assert request(venue, "GET", "/healthz").status == 200
    assert (venue.returncode, venue.log) == (0, "")


def is_whole(folder):
    saved = [len(list(folder.glob(f"journal/*-00{shard}-*.snapshot"))) for shard in (0, 1)]
    return all(saved) and all((folder / name).exists() for name in ("venue.json", "accounts.json"))


@pytest.mark.slow
def test_deleting_its_temporary_folders_does_not_end_it(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with Venue("AAPL,MSFT") as venue, venue.client("alice") as alice:
        alice.submit("AAPL", "sell", 10, 1)
        (folder,) = tmp_path.glob("exchange-data-*")
        folder.rename(tmp_path / "gone")
        shutil.rmtree(tmp_path / "gone")
        shutil.rmtree(venue._ready_file.parent)
        with venue.client("new", cancel_on_disconnect=True) as new:  # with no wait for the mend
            assert new.submit("AAPL", "buy", 1).filled == 1
        Trader(venue).log_on().close()
        wait_for(lambda: is_whole(folder) and venue._ready_file.exists())
        for name in pids(venue):
            kill(venue, name)
        assert [each.remaining for each in alice.open_orders()] == [9]
        Trader(venue).log_on().close()
    assert not list(tmp_path.glob("exchange-data-*"))


@pytest.mark.slow
def test_each_file_that_is_deleted_under_it_comes_back_or_is_done_without(tmp_path):
    def latest(kind):
        return max(tmp_path.glob(f"journal/*-000-*.{kind}"), default=None)

    with (
        Venue("AAPL,MSFT", data_dir=tmp_path) as venue,
        venue.client("alice") as alice,
        venue.client("bot", cancel_on_disconnect=True) as bot,
    ):
        Trader(venue).log_on().close()
        before = pids(venue)
        alice.submit("AAPL", "sell", 100, 1)
        bot.submit("MSFT", "buy", 1, 1)
        for name in ("venue.json", "accounts.json", "cancel_on_disconnect.json", "lock"):
            (tmp_path / name).unlink()
            wait_for((tmp_path / name).exists, name)
        with pytest.raises(VenueUnavailable, match="another venue is using"):
            Venue(data_dir=tmp_path)
        for kind in ("journal", "snapshot"):
            saved = latest("snapshot")
            latest(kind).unlink()
            bot.submit("AAPL", "buy", 1)
            wait_for(lambda saved=saved: (latest("snapshot") or saved) > saved)
        for path in [tmp_path / "reports", tmp_path / "trades", *tmp_path.glob("fix.sqlite3*")]:
            path.unlink()
        Trader(venue).log_on().close()
        bot.process(orders(90, price=100))  # which makes the deleted logs grow
        assert pids(venue) == before
        kill_everything(venue)
    with Venue(data_dir=tmp_path) as venue, venue.client("alice") as alice:
        assert [each.remaining for each in alice.open_orders()] == [8]
        assert not alice.depth("MSFT").bids
        assert "told of a gap" in venue.log


@pytest.mark.slow
def test_a_journal_that_cannot_be_written_again_is_retried_at_leisure(tmp_path):
    with Venue("AAPL", data_dir=tmp_path) as venue, venue.client() as client:
        began = time.monotonic()
        with frozen(venue.pid), frozen(pids(venue)["matcher 0"]):
            (tmp_path / "journal").rename(tmp_path / "gone")
            (tmp_path / "journal").touch()
        wait_for(lambda: "cannot start" in venue.log)
        for _ in range(3):  # each a look of the supervisor's
            venue._ready_file.unlink()
            wait_for(venue._ready_file.exists)
        assert venue.log.count("cannot start") <= 1 + (time.monotonic() - began) / RETRY_S
        client.submit("AAPL", "buy", 1, 1)
        (tmp_path / "journal").unlink()
    with Venue(data_dir=tmp_path) as venue, venue.client() as client:
        assert len(client.open_orders()) == 1


@pytest.mark.slow
def test_a_folder_that_is_deleted_just_before_a_stop_is_whole_after_it(tmp_path):
    folder = tmp_path / "data"
    with Venue("AAPL,MSFT", data_dir=folder) as venue:
        venue.set_book("AAPL", bids=[(1, 5)])
        folder.rename(tmp_path / "gone")
    with Venue(data_dir=folder) as venue, venue.client() as client:
        assert client.depth("AAPL").bids == [(1, 5, 1)]


@pytest.mark.slow
def test_a_matcher_stops_cleanly_while_a_snapshot_waits_for_its_name(tmp_path):
    with Venue("AAPL", data_dir=tmp_path) as venue, venue.client(timeout=PATIENCE) as client:
        with frozen(pids(venue)["marketdata"]):
            client.submit("AAPL", "buy", 5, 1)
            client.submit("AAPL", "sell", 1)
            next(tmp_path.rglob("*.snapshot")).unlink()
            draft = wait_for(lambda: next(tmp_path.rglob("0*.*.draft"), None))
            wait_for(lambda: len(list(tmp_path.rglob("*.journal"))) == 2 and client.open_orders())
            os.kill(matcher := pids(venue)["matcher 0"], signal.SIGTERM)
            wait_for(lambda: has_ended(matcher))
        assert "Error" not in venue.log and not draft.exists()


@pytest.mark.slow
@only_linux
def test_it_trades_and_resumes_in_4_gb_of_address_space(tmp_path):
    count, flags = 50_000, ["--symbols", "A,B", "--data-dir", tmp_path / "data"]
    with shell(tmp_path, "ulimit -v 4000000; exec", *flags) as venue, Client(venue.address) as own:
        reports = own.process(orders(count, side=Side.SELL, price=1 + np.arange(count)))
        assert not reports["reason"].any()
        with Feed(venue.address, "A", "orders", timeout=PATIENCE) as feed:
            assert len(next(feed).orders) == count
    assert venue.log == ""
    with shell(tmp_path, "ulimit -v 4000000; exec", *flags) as venue, Client(venue.address) as own:
        assert own.submit("A", "buy", 3).filled == 3
        assert own.cancel_all() == count - 3


@pytest.mark.slow
@only_linux
def test_a_book_that_cannot_grow_refuses_orders_and_takes_cancels(tmp_path):
    with (
        shell(tmp_path, "ulimit -v 4000000; exec", "--symbols", "A") as venue,
        Client(venue.address) as own,
    ):
        matcher = psutil.Process(venue.ready["pids"]["matchers"][0])
        matcher.rlimit(resource.RLIMIT_AS, (matcher.memory_info().vms + 80 * 2**20,) * 2)
        reasons = own.process(orders(200_000, price=1))["reason"]
        assert set(reasons.tolist()) == {Reason.NONE, Reason.BOOK_FULL}
        assert own.cancel_all() == (reasons == Reason.NONE).sum()
        assert own.submit("A", "buy", 1, 1).remaining
    (line,) = venue.log.splitlines()
    assert "cannot grow" in line and "`ulimit -v` allows" in line


@pytest.mark.slow
def test_a_limit_on_file_size_refuses_only_what_does_not_fit(tmp_path):
    flags = ["--symbols", "A", "--data-dir", tmp_path / "data"]
    with shell(tmp_path, "ulimit -f 1024; exec", *flags) as venue, Client(venue.address) as own:
        for _ in range(12):  # more than one file could hold, of commands, reports or trades
            own.process(orders(5000, side=np.arange(5000) % 2, price=1))
        own.submit("A", "buy", 7, 1)
        with pytest.raises(Rejected, match="`ulimit -f` allows") as refusal:
            for number in range(500):
                Client(venue.address, f"account-{number}").close()
        assert refusal.value.reason == Reason.TOO_MANY_ACCOUNTS
        assert own.submit("A", "sell", 1).filled == 1
    assert venue.returncode == 0, venue.log
    assert "restarting" not in venue.log
    with shell(tmp_path, "ulimit -f 1024; exec", *flags) as venue:
        assert venue.is_up, venue.stderr.read()
        with Client(venue.address) as own:
            assert own.depth("A").bids == [(1, 6, 1)]


@pytest.mark.slow
def test_under_a_limit_on_file_size_the_history_fills_its_file_and_then_names_the_limit(tmp_path):
    with shell(tmp_path, "ulimit -f 1024; exec", "--symbols", "A") as venue:
        with Client(venue.address) as own, pytest.raises(Rejected, match="`ulimit -f` allows"):
            for number in range(10_000):
                own.submit("A", "buy", 1, 1, client_order_id=f"{number:0100}")
        assert number > 200


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["-n 12", "-n 24", "-f 8"])
def test_a_limit_that_is_too_low_to_start_is_named(tmp_path, limit):
    with shell(tmp_path, f"ulimit {limit}; exec", "--symbols", "A,B") as venue:
        assert not venue.is_up
        venue.wait(PATIENCE)
    (line,) = venue.log.splitlines()
    assert (venue.returncode, f"`ulimit {limit[:2]}` allows" in line) == (1, True), line
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@only_linux
def test_recovery_streams_what_one_command_made(tmp_path):
    """The stored order makes 5 million trades, whose reports and events come to over 1 GB."""
    stored = ROOT / "tests" / "stored" / "format-1-icebergs"
    with Venue(data_dir=shutil.copytree(stored, tmp_path / "data")) as venue:
        status = Path(f"/proc/{venue.pid}/status").read_text()
        assert "after replaying" in venue.log
    assert int(status.partition("VmHWM:")[2].split()[0]) < 400_000  # kB
