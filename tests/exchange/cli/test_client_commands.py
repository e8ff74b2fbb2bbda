import json
import os
import pty
import re
import select
import signal
import subprocess

import pandas as pd
import pytest

from tests.support import EXCHANGE, PATIENCE, ROOT, complaint, environment, run, wait_for


@pytest.mark.slow
def test_an_order_from_entry_to_cancel(venue):
    def say(words):
        return run(*words.split(), venue=venue).stdout

    assert say("order BUY aapl 100 150.25 --id 7") == (
        "order 7 open: buy 100 AAPL @ 150.25, 0 filled, 100 remaining\n"
    )
    assert say("order sell AAPL 30 --account bob").endswith("\n  fill 30 @ 150.25\n")
    assert json.loads(say("modify 7 --price 150.3 --json"))["price"] == "150.30"
    assert say("orders").split()[8:] == ["7", "AAPL", "buy", "150.30", "70", "30", "partial", "gtc"]
    assert say("book AAPL").splitlines()[1].split() == ["1", "70", "150.30"]
    assert json.loads(say("positions --json"))["AAPL"]["cash"] == "-4507.50"
    assert say("positions --reset") == "no positions\n"
    assert say("cancel AAPL 7").startswith("order 7 canceled")
    assert say("phase * halt") == "*: halt\n"
    assert "halted" in complaint("order", "buy", "MSFT", 1, 1, venue=venue)
    assert len(json.loads(say("status --json"))["shards"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("order buy TSLA 1 1", 1, "unknown symbol 'TSLA': the venue lists AAPL, MSFT"),
        ("order buy AAPL 1 1.001", 1, "not a multiple of the tick, 0.01"),
        ("order buy AAPL 1 -5", 1, "must be above zero"),
        ("order buy AAPL 0 1", 1, "quantity must be"),
        ("order buy AAPL 1 --postonly", 2, "no option --postonly"),
        ("order buy AAPL 1 --acount bob", 2, "no option --acount"),
        ("order buy AAPL 1 --price 99", 2, "order buy AAPL 100 150.25"),
        ("order buy AAPL 1 @ 99", 2, "order buy AAPL 100 150.25"),
        ("order buy AAPL 1 99 --account=", 1, "account '' must be"),
        ("up --port 0 --symbols AAPL, MSFT", 2, "'MSFT' is left over"),
        ("feed AAPL --record /no/such/a.parquet", 2, "not .parquet"),
        ("order hold AAPL 1", 2, "'hold' is not one of"),
        ("cancel 99", 1, "no live order 99"),
        ("cancel AAPL", 2, "by its id"),
        ("load --mix add=1,oops=2", 1, "'oops=2' is not part of a mix"),
        ("feed AAPL --record /no/such/folder.csv", 1, "No such file"),
        ("book AAPL --venue 127.0.0.1:x", 1, "HOST:PORT"),
    ],
)
def test_a_mistake_gets_one_line(venue, words, status, cause):
    assert cause in complaint(*words.split(), venue=venue, status=status)


def started(venue, *arguments):
    env = environment(EXCHANGE_VENUE=venue.address)
    return subprocess.Popen(
        [*EXCHANGE, *map(str, arguments)], env=env, stdout=subprocess.PIPE, text=True
    )


def test_watching_a_book(venue):
    with started(venue, "book", "AAPL", "--watch", "--json") as watcher:
        assert json.loads(watcher.stdout.readline()) == {"bids": [], "asks": []}
        venue.set_book("AAPL", asks=[("2.50", 3)])
        assert json.loads(watcher.stdout.readline())["asks"] == [["2.50", 3, 1]]
        watcher.send_signal(signal.SIGINT)
    assert watcher.returncode == 0


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.csv", pd.read_csv),
        ("a.json", pd.read_json),
        ("a.jsonl", lambda path: pd.read_json(path, lines=True)),
    ],
)
def test_pandas_reads_a_recording(venue, tmp_path, name, read):
    path = tmp_path / name
    venue.set_book("AAPL", asks=[("2.50", 3)])
    with started(
        venue, "feed", "AAPL", "--channels", "trades,depth,bbo,status,orders", "--record", path
    ) as recorder:
        wait_for(lambda: path.exists() and "snapshot" in path.read_text())
        with venue.client() as client:
            client.submit("AAPL", "buy", 2)
        wait_for(lambda: "execute" in path.read_text())
        recorder.terminate()
        assert recorder.wait(PATIENCE) == 0
    table = read(path)
    assert set(table["type"]) == {"status", "bbo", "depth", "snapshot", "trade", "order"}
    assert table[table["type"] == "trade"][["price", "quantity"]].to_numpy().tolist() == [[2.5, 2]]


@pytest.mark.slow
def test_words_that_people_try(venue):
    assert re.fullmatch(r"exchange \d+\.\d+\S*\n", run("--version").stdout)
    assert "--post-only" in run("help", "order").stdout
    venue.set_book("AAPL", asks=[("2.50", 3)])
    assert "fill 1 @ 2.50" in run("order", "buy", "AAPL", 1, "MARKET", venue=venue).stdout
    lines = run("feed", "AAPL,", "MSFT", "--channels", "status", "--count", 2, venue=venue).stdout
    assert {line.split()[1] for line in lines.splitlines()} == {"AAPL", "MSFT"}


@pytest.mark.parametrize(("name", "read"), [("a.csv.gz", pd.read_csv), ("a.json.gz", pd.read_json)])
def test_a_recording_named_gz_is_gzipped(venue, tmp_path, name, read):
    run("feed", "AAPL", "--count", 1, "--record", tmp_path / name, venue=venue)
    assert read(tmp_path / name)["type"].tolist() == ["depth"]


def test_a_watched_book_keeps_both_sides_in_a_short_window(venue):
    bids, asks = ([(start + n, 1) for n in range(10)] for start in (10, 20))
    venue.set_book("AAPL", bids, asks)
    ours, theirs = pty.openpty()
    env = environment(EXCHANGE_VENUE=venue.address, LINES="8", COLUMNS="80", TERM="xterm")
    with subprocess.Popen([*EXCHANGE, "book", "AAPL", "--watch"], env=env, stdout=theirs) as watch:
        try:
            shown = b""
            while not re.search(rb"17\.00|\.\.\.", shown):
                shown += os.read(ours, 4096)
        finally:
            watch.kill()
            os.close(ours)
            os.close(theirs)
    assert re.findall(rb"(\d+)\.00", shown)[:6] == [b"22", b"21", b"20", b"19", b"18", b"17"]


@pytest.mark.slow
def test_a_scenario_starts_the_traders():
    command = [*EXCHANGE, "up", "--symbols", "AAPL", "--port", "0", "--scenario", "calm"]
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, text=True) as up:
        last = next((line for line in up.stdout if "Ctrl-C" in line), "")
        up.terminate()
    assert last.startswith("Simulated traders are running")


@pytest.mark.parametrize("console", ["match", "shell"])
def test_a_console_says_that_it_is_compiling(tmp_path, console):
    ours, theirs = pty.openpty()
    env = environment(XDG_CACHE_HOME=str(tmp_path))
    with subprocess.Popen([*EXCHANGE, console], env=env, stdin=theirs, stderr=theirs) as process:
        try:
            assert select.select([ours], [], [], PATIENCE)[0]
            assert b"compiling" in os.read(ours, 4096)
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)


def test_ctrl_c_while_the_command_is_imported_is_quiet(tmp_path):
    (tmp_path / "numpy.py").write_text("raise KeyboardInterrupt")
    assert run("status", status=130, env=environment(PYTHONPATH=f"{tmp_path}:{ROOT}")).stderr == ""


@pytest.mark.parametrize("command", ["status", "orders", "positions"])
def test_a_table_fits_a_narrow_terminal_with_every_value_whole(venue, command):
    with venue.client() as client:
        client.submit("AAPL", "buy", 3_000_000, "12345.67", display=1000)
        client.submit("AAPL", "sell", 1_000_001)
    wide = run(command, venue=venue).stdout
    narrow = run(command, env=environment(EXCHANGE_VENUE=venue.address, COLUMNS="60")).stdout
    assert max(map(len, narrow.splitlines())) <= 60 < max(map(len, wide.splitlines()))
    assert set(wide.splitlines()[0].split()) <= set(narrow.split())


def test_a_quantity_may_be_written_with_a_point(venue):
    assert "buy 40 AAPL" in run("order", "buy", "AAPL", "40.0", 1, venue=venue).stdout
    assert "two ways" in complaint("order", "buy", "AAPL", "1.500", 1, venue=venue, status=2)
