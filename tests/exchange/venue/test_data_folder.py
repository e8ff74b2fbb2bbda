"""What a venue finds when it starts on an old folder."""

import csv
import hashlib
import io
import json
import resource
import shutil
import stat

import psutil
import pytest
from msgspec.structs import replace

from exchange import Feed, OutcomeUnknown, Reason, Venue, VenueUnavailable
from exchange.load.run import Plan, run_load
from tests.support import (
    PATIENCE,
    ROOT,
    complaint,
    has_ended,
    kill_everything,
    orders,
    pids,
    refused,
    run,
    wait_for,
)

STORED = ROOT / "tests" / "stored"
SMALL = {"limits": {"accounts": 8}, "retention": {"reports": 64, "trades": 64}}


def trade_a_little(venue):
    """Leave some of every kind of state. tests/stored/format-1 and -2 were made with this."""
    with venue.client("alice") as alice, venue.client("=bob") as bob:
        alice.submit("AAPL", "sell", 30, "10.00", display=10, client_order_id=1)
        bob.submit("AAPL", "sell", 5, "10.00", tif="day", client_order_id=2)
        bob.submit("AAPL", "buy", 12, client_order_id=3)
        bob.submit("AAPL", "buy", 1, stop_price="11.00", client_order_id=4)
        alice.set_phase("MSFT", "auction")
        alice.submit("MSFT", "buy", 7, "21.00", client_order_id=5)
        bob.submit("MSFT", "sell", 7, "20.00", client_order_id=6)
    with venue.client("carol") as carol:
        carol.submit("AAPL", "buy", 1, client_order_id=7)


def check_what_was_left(venue):
    with venue.client("alice") as alice, venue.client("=bob") as bob:
        missed = next(bob.reports(PATIENCE))
        assert (missed.type, missed.client_order_id, missed.filled) == ("fill", 2, 3)
        described = [
            (each.id, each.status, each.remaining, each.venue_id % 2**48)
            for each in bob.open_orders()
        ]
        assert described == [(2, "partial", 2, 2), (4, "untriggered", 1, 5), (6, "open", 7, 2)]
        assert (alice.positions()["AAPL"].quantity, bob.positions()["AAPL"].cash) == (-10, -90)
        with refused(Reason.IN_AUCTION):
            alice.submit("MSFT", "buy", 1)
        with Feed(venue.address, "AAPL", "trades", history=9, timeout=PATIENCE) as feed:
            sweep = alice.submit("AAPL", "buy", 15)
            assert [next(feed).quantity for _ in range(6)] == [10, 2, 1, 2, 10, 3]
        assert ([each.trade_id for each in sweep.fills if not each.maker], sweep.venue_id) == (
            [4, 5, 6],
            7,
        )
        alice.set_phase("MSFT", "open")
        assert alice.positions()["MSFT"].average_price == 20


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original") / "data"
    with Venue("AAPL,MSFT", data_dir=folder, fsync=True, **SMALL) as venue:
        trade_a_little(venue)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "data")


def fingerprint(folder):
    return {
        path: hashlib.sha256(path.read_bytes()).digest()
        for path in folder.rglob("*")
        if path.is_file()
    }


def first_journal(folder):
    return min((folder / "journal").glob("*.journal"))


def latest(folder, kind):
    return max((folder / "journal").glob(f"*-000-*.{kind}"))


def test_the_stored_folder_of_format_2_opens_whole(tmp_path):
    """It also has a timed bracket of a fraction, with a text id."""
    with Venue(data_dir=shutil.copytree(STORED / "format-2", tmp_path / "data")) as venue:
        with venue.client("dave") as dave:
            assert [bar.volume for bar in dave.bars("AAPL", "1d")] == [13]
            kept = dave.find_order("kept")
            assert (str(kept.quantity), kept.tif) == ("0.015", "gtd")
            assert [each.status for each in kept.legs] == ["held", "held"]
            dave.cancel(kept)
            assert dave.open_orders() == []
        check_what_was_left(venue)


def test_the_stored_folder_of_format_1_opens_whole(tmp_path):
    folder = shutil.copytree(STORED / "format-1", tmp_path / "data")
    assert len(run("journal", folder, "--trades").stdout.splitlines()) == 3
    with Venue("AAPL,MSFT", data_dir=folder) as venue:
        check_what_was_left(venue)


def test_a_killed_folder_of_format_1_replays_with_no_limit_on_refills(tmp_path):
    """Its one market order took 5 * 2^20 - 5 from five icebergs of 2^20 with a display of 1."""
    folder = shutil.copytree(STORED / "format-1-icebergs", tmp_path / "data")
    with Venue(data_dir=folder) as venue, venue.client("seller") as seller:
        assert [each.remaining for each in seller.open_orders()] == [1] * 5
        assert seller.submit("AAPL", "buy", 1).fills[0].trade_id == 5 * 2**20 - 4
        assert not seller.depth("AAPL").bids  # that account had asked for cancel on disconnect


@pytest.mark.slow
def test_a_clean_stop_leaves_nothing_to_replay(folder):
    with Venue(data_dir=folder) as venue:
        assert "resumed 5 orders" in venue.log and "replaying" not in venue.log
        venue.set_book("AAPL")
        kill_everything(venue)
    with Venue(data_dir=folder) as venue:
        assert "replaying" in venue.log


@pytest.mark.slow
def test_it_resumes_through_new_symbols_orders_and_shard_counts(folder):
    Venue("TSLA,MSFT,AAPL", data_dir=folder, shards=3).close()
    with Venue("MSFT,AAPL", data_dir=folder, shards=1) as venue:
        check_what_was_left(venue)
        assert "TSLA stays listed" in venue.log


@pytest.mark.slow
def test_it_resumes_after_everything_was_killed(tmp_path):
    trade_a_little(venue := Venue("AAPL,MSFT", data_dir=tmp_path))
    kill_everything(venue)
    with Venue("AAPL,MSFT", data_dir=tmp_path, shards=1) as venue:
        check_what_was_left(venue)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"symbols": "AAPL"}, "2 orders in MSFT, which is not listed"),
        (
            {"instruments": [{"symbol": "AAPL", "tick": "0.05"}]},
            "tick of 0.01: it cannot become 0.05",
        ),
        ({"instruments": [{"symbol": "MSFT", "lot": 5}]}, "not all in lots of 5"),
        ({"capacity": 2}, "raise `capacity`"),
        ({"limits": {"accounts": 2}}, "raise `limits.accounts`"),
    ],
)
def test_a_change_that_would_alter_or_drop_orders_is_refused(folder, settings, words):
    before = fingerprint(folder)
    with pytest.raises(VenueUnavailable, match=words):
        Venue(**{"symbols": "AAPL,MSFT", **settings}, data_dir=folder)
    assert fingerprint(folder) == before


@pytest.mark.slow
def test_a_torn_tail_is_cut_and_reported(folder):
    path = latest(folder, "journal")
    path.write_bytes(path.read_bytes() + first_journal(folder).read_bytes()[-128:-50])
    with Venue("AAPL,MSFT", data_dir=folder) as venue:
        assert "cut a torn tail of 78 bytes" in venue.log
        check_what_was_left(venue)


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 4
    path.write_bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: flip(latest(folder, "journal"), 20), "is damaged: the batch at byte"),
        (lambda folder: flip(latest(folder, "snapshot"), 100), "is damaged: its snapshot"),
        (lambda folder: flip(latest(folder, "journal"), 8), "has format 6"),
        (lambda folder: latest(folder, "journal").unlink(), "has lost the journal of shard 0"),
        (lambda folder: (folder / "venue.json").unlink(), "venue.json is damaged or missing"),
        (lambda folder: (folder / "venue.json").write_text('{"format": 3}'), "has format 3"),
        (lambda folder: (folder / "accounts.json").write_text("[]"), "has lost accounts"),
    ],
)
def test_damage_is_refused_and_left_as_it_is(folder, damage, words):
    damage(folder)
    before = fingerprint(folder)
    assert words in complaint("up", "--symbols", "AAPL,MSFT", "--port", 0, "--data-dir", folder)
    assert fingerprint(folder) == before


def after_a_power_loss(folder):
    manifest = json.loads((folder / "venue.json").read_text())
    (folder / "venue.json").write_text(json.dumps({**manifest, "seal": None, "boot": "earlier"}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage", [after_a_power_loss, lambda folder: flip(folder / "reports", 4096 + 20)]
)
def test_archives_that_cannot_be_trusted_become_a_gap(folder, damage):
    epoch = json.loads((folder / "venue.json").read_text())["epoch"]
    damage(folder)
    with (
        Venue("AAPL,MSFT", data_dir=folder) as venue,
        venue.client("=bob", resume=(epoch, 3)) as bob,
    ):
        assert next(bob.reports(PATIENCE)).type == "gap"
        assert [each.id for each in bob.open_orders()] == [2, 4, 6]


@pytest.mark.slow
def test_the_folder_is_private_and_has_one_venue(tmp_path):
    with Venue("AAPL", data_dir=tmp_path / "new" / "data"):
        with pytest.raises(VenueUnavailable, match="another venue is using"):
            Venue("AAPL", data_dir=tmp_path / "new" / "data")
        assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 2**20
        assert {stat.S_IMODE(path.stat().st_mode) & 0o077 for path in tmp_path.rglob("*")} == {0}


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs prlimit")
def test_a_full_disk_stops_acknowledgements_and_loses_none(tmp_path):
    acknowledged = []
    with Venue("AAPL", data_dir=tmp_path) as venue, venue.client(timeout=2) as client:
        room = first_journal(tmp_path).stat().st_size + 1000
        psutil.Process(pids(venue)["matcher 0"]).rlimit(resource.RLIMIT_FSIZE, (room, room))
        with pytest.raises(OutcomeUnknown, match="cannot write"):
            for _ in range(100):
                acknowledged.append(client.submit("AAPL", "buy", 1, 1))
        wait_for(lambda: has_ended(venue.pid))
        assert "nothing more is acknowledged" in venue.log
    with Venue("AAPL", data_dir=tmp_path) as venue, venue.client() as client:
        assert client.open_orders() == acknowledged != []


@pytest.mark.slow
def test_disk_use_stays_bounded_and_snapshots_lose_nothing(tmp_path):
    journal = {"segment_mb": 0.25, "history_mb": 1}
    with (
        Venue("AAPL", data_dir=tmp_path, journal=journal) as venue,
        venue.client("load-0-0") as client,
    ):
        run_load(venue.address, Plan(200_000, keep_orders=True))
        before = [replace(each, fills=[]) for each in client.open_orders()], client.positions()
        wait_for(lambda: len(list((tmp_path / "journal").glob("*.journal"))) <= 5)
        assert "older history has been deleted" in run("journal", tmp_path, "--trades").stderr
    with Venue("AAPL", data_dir=tmp_path) as venue, venue.client("load-0-0") as client:
        assert (client.open_orders(), client.positions()) == before
        assert client.process(orders(1, price=1))["venue_id"][0] > 90_000


@pytest.mark.slow
def test_the_journal_prints_as_json_lines_or_csv(folder):
    commands = [json.loads(line) for line in run("journal", folder).stdout.splitlines()]
    assert [each["client_order_id"] for each in commands] == [1, 2, 3, 4, None, 5, 6, 7]
    expected = {
        "kind": "new",
        "account": "=bob",
        "side": "buy",
        "flags": "market",
        "stop_price": "11.00",
    }
    assert commands[3].items() >= expected.items()
    trades = list(csv.DictReader(io.StringIO(run("journal", folder, "--trades", "--csv").stdout)))
    parties = [(each["buyer"], each["seller"], each["quantity"], each["price"]) for each in trades]
    assert parties == [
        ("'=bob", "alice", "10", "10.00"),
        ("'=bob", "'=bob", "2", "10.00"),
        ("carol", "'=bob", "1", "10.00"),
    ]


@pytest.mark.slow
def test_with_no_symbols_the_stored_ones_resume_as_they_were(tmp_path):
    fine = {"symbol": "FINE", "tick": "0.005", "lot": 10, "reference_price": 2, "band_percent": 1.5}
    with Venue("AAPL", instruments=[fine], data_dir=tmp_path, shards=2) as venue:
        venue.set_book("FINE", bids=[("1.995", 20)])
    limited = {"symbols": {"FINE": {"max_order_quantity": 50}}}
    with Venue(data_dir=tmp_path, account_defaults=limited) as venue, venue.client() as client:
        assert venue.symbols == ["AAPL", "FINE"]
        assert client.depth("FINE").bids[0].quantity == 20
        assert client.submit("FINE", "sell", 10, "2.03").status == "open"
        for quantity, price, reason in [
            (5, 2, Reason.BAD_QUANTITY),
            (10, "2.035", Reason.PRICE_BAND),
            (60, 2, Reason.ORDER_SIZE_LIMIT),
        ]:
            with refused(reason):
                client.submit("FINE", "sell", quantity, price)


@pytest.mark.parametrize("name", ["", "misspelt"])
def test_with_no_symbols_and_nothing_stored_it_asks_for_them(tmp_path, name):
    line = complaint("up", "--port", 0, "--data-dir", tmp_path / name)
    assert "has no venue to resume" in line and "--symbols" in line
    assert not (tmp_path / "misspelt").exists()
