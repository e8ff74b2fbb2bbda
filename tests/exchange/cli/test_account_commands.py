"""History, text ids, cash, fractions and linked orders, on the command line."""

import csv
import io
import json
import subprocess
from decimal import Decimal, localcontext

import pytest

from exchange import BookBuilder, Client, Feed
from exchange.cli import history, main
from tests.support import EXCHANGE, PATIENCE, environment, run, wait_for


@pytest.fixture
def say(venue, monkeypatch, capsys):
    """Runs a command in this process, and gives all that it printed."""

    def command(words, *more, status=0):
        monkeypatch.setattr("sys.argv", ["exchange", *words.split(), *more])
        with pytest.raises(SystemExit) as ended:
            main()
        said = "".join(capsys.readouterr())
        assert ended.value.code == status, said
        return said

    monkeypatch.setenv("EXCHANGE_VENUE", venue.address)
    monkeypatch.setenv("COLUMNS", "500")
    return command


def test_a_text_id_names_an_order_and_the_history_keeps_it(say):
    assert "'first' open" in say("order buy AAPL 5 20 --id first")
    assert "@ 21.00" in say("modify first --price 21")
    say("order sell AAPL 5 --account bob")
    assert "which is filled" in say("order buy AAPL 5 20 --id first", status=1)
    for words in ("cancel first", "cancel 7", "modify AAPL 7 --price 1"):
        assert "see `exchange orders --all`" in say(words, status=1)
    assert say("orders") == "no open orders\n"
    assert say("orders --id first") == say("orders --all")
    assert say("fills").splitlines()[1].split()[1:5] == ["AAPL", "buy", "21.00", "5"]
    assert json.loads(say("balance --json"))["cash"] == "-105.00"
    say("order buy AAPL 1 1 --reference 007")
    assert "'007' canceled" in say("cancel --reference 007")
    assert "requested" in say("orders --status canceled")


def test_linked_trailing_and_timed_orders(say, venue):
    venue.set_book("AAPL", asks=[(100, 10)])
    *_, target, stop = say(
        "order buy AAPL 10 100 --take-profit 110 --stop-loss 90 --stop-limit 89 --exit-tif day"
    ).splitlines()
    assert target.startswith("  take-profit") and "@ 89.00 stop 90.00" in stop
    assert say("orders --status open").count(" day,") == 2
    trailing = say("order sell AAPL 10 --trail 2 --reduce-only --id t")
    assert "stop 98.00 trail=2.00 reduce-only" in trailing
    assert "stop 95.00 trail=5%" in say("modify t --trail-percent 5")
    assert "@ market stop 80.00" in say("order sell AAPL 1 120 --stop 80 --oco").splitlines()[1]
    say("order buy AAPL 1 1 --expire-at 2100-01-02T16:00")
    say("order buy AAPL 1 --tif cls")
    listed = say("orders")
    for words in ("take-profit-of=", "stop=95.00", "gtd,expires=2100-01-02T16:00:00", " cls "):
        assert words in listed


def test_users_text_stays_text(say, venue):
    texts = ["=1+1", 'a,"b"\rc', "\x1b[2J"]
    venue.set_book("AAPL", bids=[(1, 3)])
    for text in texts:
        say("order sell AAPL 1 --account=@me --reference", text)
    for listing in ("fills", "orders --all"):
        rows = list(csv.DictReader(io.StringIO(say(f"{listing} --account=@me --csv"), newline="")))
        assert [row["reference"] for row in rows[::-1]] == ["'=1+1", *texts[1:]]
        assert "\x1b" not in say(f"{listing} --account=@me")
    assert rows[0]["account"] == "'@me"
    assert say("positions --account=@me --csv").splitlines()[1].startswith("AAPL,-3,1.00,")


def test_a_listing_takes_as_many_pages_as_it_needs_and_says_if_there_is_more(
    say, venue, monkeypatch
):
    monkeypatch.setattr(history, "MOST_ITEMS", 2)
    venue.set_book("AAPL", bids=[(price, 1) for price in range(1, 7)], account="default")
    *table, note = say("orders --limit 5").splitlines()
    assert [row.split()[3] for row in table[1:]] == ["6.00", "5.00", "4.00", "3.00", "2.00"]
    assert "newest 5" in note


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("order buy AAPL 1.5 1", 2, "not a whole number"),
        ("order buy AAPL 1.500 1", 2, "two ways"),
        ("order sell AAPL 1 5 --oco", 2, "needs a price and --stop"),
        ("order buy AAPL 1 1 --id a --reference b", 2, "not both"),
        ("order buy AAPL 1 1 --expire-at 2001-01-01", 1, "still to come"),
        ("order buy AAPL 1 1 --tif gtc --expire-at 2100-01-01", 1, "a gtd order, and no other"),
        ("orders --id none", 1, "has no order 'none'"),
        ("fills --since yesterday", 1, "since must be"),
        ("balance --json --csv", 2, "not both"),
        ("up --symbols A --cash lots", 2, "--cash 'lots' is not a number"),
        ("up --symbols A --cash=-1", 1, "`cash`"),
        ("up --symbols A --lot 0", 1, "`lot` of A"),
    ],
)
def test_a_mistake_gets_one_line(say, words, status, cause):
    (line,) = say(words, status=status).splitlines()
    assert cause in line


@pytest.mark.slow
def test_a_venue_with_cash_and_fractions(tmp_path):
    ready = tmp_path / "ready.json"
    words = f"up --symbols BTC/USD --lot 0.00000001 --cash 1000 --port 0 --ready-file {ready}"
    with subprocess.Popen(
        [*EXCHANGE, *words.split()], env=environment(), stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            wait_for(ready.exists)
            address = json.loads(ready.read_text())["venue"]

            def say(words, status=0):
                done = run(*words.split(), "--venue", address, status=status)
                return done.stdout + done.stderr

            assert "buy 0.00000001 BTC/USD" in say("order buy btc/usd 0.00000001 100")
            assert "buying power" in say("order buy BTC/USD 1.500 1000", status=1)
            assert "bid 0.00000001 @ 100.00" in say("feed --channels bbo --count 1")
            with (
                Client(address, "replay") as client,
                Feed(address, channels="orders", timeout=PATIENCE) as feed,
            ):
                assert client.balance().buying_power is None
                builder = BookBuilder("BTC/USD")
                client.modify(client.submit("BTC/USD", "buy", 2, 100), quantity="1.23456788")
                with localcontext(prec=3):
                    for _ in range(3):
                        builder.apply(next(feed))
                    assert builder.depth().bids[0].quantity == Decimal("1.23456789")
        finally:
            server.terminate()
        assert "order buy BTC/USD 0.000001 " in server.stdout.read()


def test_text_ids_stay_apart_in_csv_and_in_any_encoding(venue):
    with venue.client() as client:
        for text in ("=x", "'=x", "\u20ac"):
            client.submit("AAPL", "buy", 1, 1, client_order_id=text)
    env = environment(EXCHANGE_VENUE=venue.address, PYTHONIOENCODING="latin-1")
    rows = csv.DictReader(run("orders", "--csv", env=env).stdout.splitlines())
    assert [row["reference"] for row in rows] == ["'=x", "''=x", "\\u20ac"]
