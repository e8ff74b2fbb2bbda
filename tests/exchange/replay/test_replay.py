import contextlib
import gzip
import json
import signal
import subprocess

import pytest

from exchange import Feed, Venue
from tests.support import EXCHANGE, PATIENCE, complaint, environment, outside_data, run, wait_for

HOUR = "lobster/AAPL_2012-06-21_34200000_37800000_message_50.csv"
SMALL = """\
34200.01,1,11,100,1000000,1
34200.02,1,12,200,1000000,1
34200.03,1,13,300,1000500,-1
34200.04,2,11,40,1000000,1
34200.05,4,5,25,1000000,1
34200.05,5,0,10,1000050,1
34200.05,4,11,60,1000000,1
34200.05,4,12,50,1000000,1
34200.06,1,14,100,1000700,-1
34200.07,3,14,100,1000700,-1
34200.08,6,-1,500,1000000,-1
"""


@pytest.fixture
def file(tmp_path):
    def write(content, name="flow.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def replay(venue, path, *options, symbol="AAPL"):
    done = run("replay", path, "--symbol", symbol, "--speed", 0, "--json", *options, venue=venue)
    return json.loads(done.stdout), done.stderr


@contextlib.contextmanager
def playing(venue, path, *options):
    command = [*EXCHANGE, "replay", path, "--symbol", "AAPL", "--json", *options]
    env, pipe = environment(EXCHANGE_VENUE=venue.address), subprocess.PIPE
    with subprocess.Popen(command, env=env, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def book(venue, symbol="AAPL"):
    with venue.client() as client:
        depth = client.depth(symbol)
    return [(str(level.price), level.quantity) for level in depth.bids + depth.asks]


def test_a_file_is_matched_and_summed_up_and_can_be_played_again(venue, file):
    path = file(SMALL, "MSFT_2012_message_10.csv")
    for warning in ("", "exchange: canceled 2 earlier orders of account 'replay'\n"):
        done = run("replay", path, "--speed", "max", venue=venue)
        assert done.stderr == warning
        assert done.stdout.splitlines()[1:] == [
            "reproduced  3 of 3 recorded executions",
            "seeded      1 order that the file refers to but never adds",
            "skipped     1 crosses, 1 hidden executions",
            "refused     nothing",
        ]
        assert book(venue, "MSFT") == [("100.00", 150), ("100.05", 300)]


@pytest.mark.slow
def test_the_aapl_hour(venue):
    outcome, warnings = replay(venue, outside_data(HOUR))
    assert (outcome["executions"], outcome["seeded"], warnings) == (4067, 80, "")
    assert outcome["reproduced"] == 4039


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(SMALL.encode(), mtime=0),
        ("AAPL\nTime;Type;Order ID;Size;Price;Direction\n" + SMALL.replace(",", ";"))
        .replace(".", ",")
        .replace("\n", "\r\n")
        .encode("utf-16"),
        SMALL.replace("\n", ",null\n"),
    ],
    ids=["gzip", "spreadsheet", "seven columns"],
)
def test_other_ways_of_saving_it(venue, file, content):
    assert replay(venue, file(content))[0]["reproduced"] == 3
    assert book(venue) == [("100.00", 150), ("100.05", 300)]


def test_a_users_order_takes_the_fill_and_no_recorded_order_is_stranded(venue, file):
    venue.set_book("AAPL", bids=[("100.01", 100)], account="alice")
    rows = "1.0,1,1,100,1000000,1\n2.0,4,1,100,1000000,1\n3.0,3,1,100,1000000,1\n"
    outcome, warnings = replay(venue, file(rows))
    assert (outcome["reproduced"], outcome["executions"], outcome["seeded"]) == (0, 1, 0)
    assert outcome["refused"] == {"unknown_order": 1}
    assert "other orders" in warnings
    assert book(venue) == []
    with venue.client("alice") as alice:
        assert alice.positions()["AAPL"].quantity == 100


def test_recorded_halts_lose_no_order_and_leave_the_symbol_open(venue, file):
    rows = "1,7,0,0,-1,-1\n2,1,1,9,1000000,1\n3,7,0,0,1,-1\n4,4,1,4,1000000,1\n5,7,0,0,-1,-1\n"
    with Feed(venue.address, "AAPL", "status", timeout=PATIENCE) as feed:
        assert replay(venue, file(rows))[0]["reproduced"] == 1
        assert "halt" in (event.phase for event in feed)
    with venue.client() as client:
        assert client.submit("AAPL", "sell", 5).filled == 5


def test_it_waits_out_a_users_auction(venue, file):
    with venue.client() as client:
        client.set_phase("AAPL", "auction")
        with playing(venue, file(SMALL)) as process:
            assert "waiting" in process.stderr.readline()
            client.set_phase("AAPL", "open")
            assert json.loads(process.stdout.read())["reproduced"] == 3
    assert book(venue) == [("100.00", 150), ("100.05", 300)]


@pytest.mark.slow
def test_it_waits_out_a_users_halt(venue, file):
    # The account's delay holds its orders back until the halt, which follows its first cancel.
    venue.set_book("AAPL", bids=[(1, 1)], account="replay")
    venue.add_latency("replay", 0.4)
    with venue.client() as client, playing(venue, file(SMALL)) as process:
        assert "canceled 1" in process.stderr.readline()
        client.set_phase("AAPL", "halt")
        assert "halted" in process.stderr.readline()
        venue.add_latency("replay", 0)
        client.set_phase("AAPL", "open")
        assert json.loads(process.stdout.read())["reproduced"] == 3
    assert book(venue) == [("100.00", 150), ("100.05", 300)]


def test_it_keeps_the_pace_and_ctrl_c_sums_up(venue, file):
    pause = "34200.09,1,98,7,1000000,1\n70000,1,99,1,1000000,1\n"  # the 7 shows that it has begun
    with playing(venue, file(SMALL + pause), "--speed", "2") as process:
        wait_for(lambda: book(venue) == [("100.00", 157), ("100.05", 300)])
        assert "298 minutes" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=PATIENCE)
    assert (process.returncode, errors.strip()) == (130, "")
    assert json.loads(output)["finished"] is False
    assert book(venue) == [("100.00", 157), ("100.05", 300)]


def test_a_shallow_file_gets_a_warning(venue, file):
    stale = "1,1,1,5,1000000,1\n"
    stale += "".join(f"2,1,{n},5,990000,1\n2,4,{n},5,990000,1\n" for n in range(2, 40))
    unseen = "".join(f"2,3,{n},5,990000,1\n" for n in range(40))
    for rows, sign in ((stale, "pass over a better order"), (unseen, "never added")):
        warning = replay(venue, file(rows))[1].splitlines()[0]
        assert "too shallow" in warning
        assert sign in warning


@pytest.mark.slow
def test_other_ticks_lots_bands_and_limits(file):
    instruments = [
        {"symbol": "FINE", "tick": "0.0001"},
        {"symbol": "COARSE", "tick": "0.1"},
        {"symbol": "ROUND", "lot": 100},
        {"symbol": "NONE", "tick": 7},
        {"symbol": "BAND", "reference_price": 10, "band_percent": 1},
    ]
    accounts = [{"name": "slow", "max_message_rate": 6, "stp": "cancel_both"}]
    path = file(SMALL)
    with Venue(instruments=instruments, accounts=accounts) as venue:
        assert replay(venue, path, "--account", "slow", symbol="FINE")[0]["reproduced"] == 3
        assert book(venue, "FINE") == [("100.0000", 150), ("100.0500", 300)]
        outcome, warning = replay(venue, path, symbol="COARSE")
        assert (outcome["reproduced"], outcome["skipped"]["off_tick"]) == (3, 3)
        assert "`tick = 0.01`" in warning
        outcome, warning = replay(venue, path, symbol="ROUND")
        assert (outcome["reproduced"], outcome["skipped"]["odd_lot"]) == (0, 4)
        assert "`lot = 5`" in warning
        assert "nothing can be played" in complaint("replay", path, "--symbol=NONE", venue=venue)
        assert "PRICE_BAND" in complaint("replay", path, "--symbol=BAND", venue=venue)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("34201,9,1,1,1000000,1", "type must be"),
        ("34201,1,1,0,1000000,1", "size must be"),
        ("34201,1,1,1,585.33,1", "0.0001 dollars"),
        ("34201,1,1,1,1000000,0", "direction must be"),
        ("5859400,200,5853300,18", "orderbook file"),
    ],
)
def test_a_bad_row_is_named_before_anything_is_sent(venue, file, row, words):
    line = complaint("replay", file(SMALL + row), "--symbol", "AAPL", venue=venue)
    assert "line 12" in line
    assert words in line
    assert book(venue) == []


@pytest.mark.slow
def test_other_mistakes_get_one_line(venue, file):
    path = file(SMALL)
    assert "--speed" in complaint("replay", path, "--speed", "nan", venue=venue, status=2)
    assert "--symbol" in complaint("replay", path, venue=venue, status=2)
    assert "No such file" in complaint("replay", path.with_name("none"), venue=venue)
    assert "no messages" in complaint("replay", "-", "--symbol=AAPL", venue=venue, input="")
    with venue.client() as client:
        client.set_phase("AAPL", "halt")
    assert "phase AAPL open" in complaint("replay", path, "--symbol=AAPL", venue=venue)
