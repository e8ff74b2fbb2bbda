"""ITCH and MoldUDP64, read by decoders that we did not write."""

import collections
import datetime
import socket
import struct
from decimal import Decimal

import itch_book
import numpy as np
import pytest
from itch.parser import MessageParser

from exchange import Feed, Venue
from exchange.load.run import Plan, run_load
from tests.support import PATIENCE, kill, outside_data

LENGTHS = {
    b"S": 12,
    b"R": 39,
    b"H": 25,
    b"A": 36,
    b"E": 31,
    b"C": 36,
    b"X": 23,
    b"D": 19,
    b"Q": 40,
    b"I": 50,
}
HEADER = struct.Struct(">10sQH")


def blocks(data):
    while data:
        length = int.from_bytes(data[:2])
        yield data[2 : 2 + length]
        data = data[2 + length :]


def parsed(path):
    with path.open("rb") as file:
        return list(MessageParser().parse_file(file))


def rebuilt(path):
    """Each symbol's last depth according to itch-book, and its counters."""
    feed = itch_book.open(str(path), date=datetime.date(2026, 1, 2), price_type="fixed")
    (batch,) = feed.batches(tables=("depth", "trades"), rows=10**7, depth=10)
    books = {}
    for locate in np.unique(batch.depth["locate"]):
        row = np.flatnonzero(batch.depth["locate"] == locate)[-1]
        levels = [
            [
                [int(batch.depth[f"{side}_{name}_{rank:02}"][row]) for name in ("px", "sz", "ct")]
                for rank in range(10)
            ]
            for side in ("bid", "ask")
        ]
        books[locate] = [
            [(Decimal(px) / 10_000, sz, ct) for px, sz, ct in side if ct] for side in levels
        ]
    return books, batch.trades, feed.stats


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    path = tmp_path_factory.mktemp("itch") / "day.itch"
    instruments = [{"symbol": "FINE", "tick": "0.00001"}, {"symbol": "BTC/USD", "lot": "0.0001"}]
    with Venue(
        "AAPL,MSFT,FINE,MUCH.TOO.LONG", instruments=instruments, itch={"file": path}
    ) as venue:
        with venue.client() as client:
            client.set_phase("AAPL", "auction")
            client.submit("AAPL", "buy", 30, "100.02", display=7)
            client.submit("AAPL", "sell", 25, "99.98")
            client.cancel(client.submit("AAPL", "sell", 1, 300_000))
            with Feed(venue.address, "AAPL"):  # by now the indicative price is out
                client.set_phase("AAPL", "open")
            client.modify(client.submit("MSFT", "buy", 9, 1), quantity=4)
            run_load(venue.address, Plan(20_000, keep_orders=True))
            books = [client.depth(symbol) for symbol in ("AAPL", "MSFT")]
        with Feed(venue.address, "AAPL,MSFT", "trades", history=10**6) as feed:
            volume = sum(trade.quantity for trade in iter(feed.poll, None))
        return path, books, volume, venue.log


def test_itchfeed_parses_every_message(day):
    messages = parsed(day[0])
    assert len(messages) == len(list(blocks(day[0].read_bytes())))
    by_type = collections.defaultdict(list)
    for each in messages:
        by_type[each.message_type].append(each)
    assert by_type.keys() == LENGTHS.keys()
    assert b"".join(each.event_code for each in by_type[b"S"]) == b"OSQMEC"
    assert [(each.stock_locate, each.stock, each.authenticity) for each in by_type[b"R"]] == [
        (1, b"AAPL    ", b"T"),
        (2, b"MSFT    ", b"T"),
    ]
    assert [each.trading_state for each in by_type[b"H"] if each.stock_locate == 1] == [
        b"T",
        b"Q",
        b"T",
    ]
    (cross,) = by_type[b"Q"]
    assert (cross.shares, cross.cross_price, cross.cross_type) == (25, 999_800, b"O")
    imbalance = by_type[b"I"][-1]
    assert (imbalance.paired_shares, imbalance.imbalance_shares, imbalance.imbalance_direction) == (
        25,
        5,
        b"B",
    )


def test_itch_book_rebuilds_our_book_with_no_missing_reference(day):
    path, ours, volume, _ = day
    books, trades, stats = rebuilt(path)
    assert books == {number + 1: [book.bids, book.asks] for number, book in enumerate(ours)}
    assert trades["size"].sum() == volume
    assert (stats["missing_ref"], stats["dup_ref"]) == (0, 0)


def test_what_itch_cannot_express_is_named_at_start(day):
    assert "FINE is left out of ITCH: its tick" in day[3]
    assert "BTC/USD is left out of ITCH: its lot" in day[3]
    assert "MUCH.TOO.LONG is left out of ITCH: its symbol" in day[3]


def test_our_lengths_are_those_of_messages_captured_from_nasdaq(day):
    captured = {
        each[:1]: len(each) for each in blocks(outside_data("itch/captured.itch50").read_bytes())
    }
    ours = {each[:1]: len(each) for each in blocks(day[0].read_bytes())}
    assert ours == LENGTHS
    assert len(shared := captured.keys() & ours.keys()) >= 8
    assert all(captured[kind] == ours[kind] for kind in shared)


@pytest.mark.slow
@pytest.mark.parametrize("group", [None, "239.255.42.1"])
def test_mold_packets_heartbeats_rerequests_and_end_of_session(tmp_path, group):
    with (
        socket.socket(type=socket.SOCK_DGRAM) as receiver,
        socket.socket(type=socket.SOCK_DGRAM) as asker,
    ):
        receiver.bind((group or "127.0.0.1", 0))
        if group:  # joined on the loopback interface, which is also where the venue sends
            membership = socket.inet_aton(group) + socket.inet_aton("127.0.0.1")
            receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        receiver.settimeout(PATIENCE)
        asker.settimeout(PATIENCE)
        messages = []

        def receive_until(count_wanted):
            while True:
                packet = receiver.recv(2000)
                session, sequence, count = HEADER.unpack_from(packet)
                assert sequence == len(messages) + 1
                messages.extend(blocks(packet[20:]))
                if count == count_wanted and len(messages) > 50:
                    return session

        itch = {"destination": "{}:{}".format(*receiver.getsockname()), "file": tmp_path / "a.itch"}
        with Venue("AAPL", itch=itch) as venue:
            venue.set_book("AAPL", bids=[(price, 1) for price in range(1, 61)])
            session = receive_until(0)
            host, port = venue.ready["itch_rerequest"].split(":")
            for request in (
                b"junk",
                HEADER.pack(b"0123456789", 1, 1),
                HEADER.pack(session, 2, 1000),
            ):
                asker.sendto(request, (host, int(port)))
            answer = asker.recv(2000)
            _, sequence, count = HEADER.unpack_from(answer)
            assert (sequence, list(blocks(answer[20:]))) == (2, messages[1 : 1 + count])
            assert 1300 < len(answer) <= 1420
        receive_until(0xFFFF)
    assert messages == list(blocks((tmp_path / "a.itch").read_bytes()))


@pytest.mark.slow
def test_a_matchers_restart_is_seamless_and_the_publishers_starts_a_whole_new_file(tmp_path):
    with Venue("AAPL", itch={"file": tmp_path / "day.itch"}) as venue, venue.client() as client:
        for seed, victim in enumerate(["matcher 0", "marketdata", "matcher 0"]):
            run_load(venue.address, Plan(3000, seed=seed, keep_orders=True))
            kill(venue, victim)
        book = client.depth("AAPL")
        Feed(venue.address, "AAPL").close()
    for name in ("day.itch", "day.1.itch"):
        books, _, stats = rebuilt(tmp_path / name)
        assert (stats["missing_ref"], stats["dup_ref"]) == (0, 0)
    assert books == {1: [book.bids, book.asks]}


@pytest.mark.slow
def test_timestamps_go_by_the_venues_clock_through_a_reset(tmp_path):
    options = {"start": "2024-03-04T01:00Z", "speed": 0, "itch": {"file": tmp_path / "f"}}
    with Venue("AAPL", **options) as venue, venue.client() as client:
        for seconds in (3600, 0):
            venue.reset()
            venue.advance(seconds)
            client.submit("AAPL", "buy", 1, 10)
            client.bars("AAPL")  # which waits for the market-data process
    added = [each.timestamp for each in parsed(tmp_path / "f") if each.message_type == b"A"]
    assert added == [2 * 3600 * 10**9, 3600 * 10**9]
