import asyncio
import itertools

import numpy as np
import pytest

from exchange import DEPTH_ROW, EVENT, AsyncBatchFeed, BatchFeed, EventKind, Feed, Venue
from exchange.client.batch_session import BatchSession
from exchange.client.feed_session import FeedSession
from exchange.files.config import load_settings
from exchange_protocol.codes import ALL_SYMBOLS, NoticeKind
from exchange_protocol.frames import Notice
from exchange_protocol.settings import build_directory
from tests.support import PATIENCE, kill, orders


def welcome(symbols, epoch):
    directory = build_directory(load_settings(symbols=symbols))
    return Notice(NoticeKind.WELCOME, directory.encode(), epoch=epoch, depth_levels=5).encode()


def record(kind, symbol, sequence, quantity=1, side=0):
    return np.array([(kind, side, symbol, 0, sequence, 0, 0, quantity, 0, 0, 0)], EVENT).tobytes()


def random_stream(random):
    upcoming, pieces = random.integers(1, 9, 3).tolist(), []
    for at in range(40):
        symbol, choice = int(random.integers(3)), random.random()
        if 5 <= at < 8:  # what came before these is history
            pieces.append(record(EventKind.SUBSCRIBED, at - 5, upcoming[at - 5]))
        elif choice < 0.6:
            pieces.append(record(EventKind.TRADE, symbol, upcoming[symbol]))
            upcoming[symbol] += 1
        elif choice < 0.8:
            missed = int(random.integers(3))
            pieces.append(record(EventKind.GAP, symbol, upcoming[symbol], missed))
            upcoming[symbol] = upcoming[symbol] + missed if missed else 1
        else:
            pieces += [record(EventKind.DEPTH, symbol, 999, side=last) for last in (0, 0, 1)]
    return b"".join(pieces)


@pytest.mark.parametrize("seed", range(20))
def test_it_resumes_and_reports_gaps_as_the_feed_does_wherever_the_stream_breaks(seed):
    random = np.random.default_rng(seed)
    plain, batched = sessions = [
        kind(None, "trades,depth", None, 3) for kind in (FeedSession, BatchSession)
    ]
    for epoch in (1, 1, 1, 2, 2, 2):
        stream = random_stream(random)
        data = welcome("A,B,C", epoch) + stream[: random.integers(len(stream) + 1)]
        cuts = [0, *sorted(random.integers(0, len(data), 6)), len(data)]
        for session in sessions:
            session.connect()
            for start, end in itertools.pairwise(cuts):
                session.receive(data[start:end])
        assert (batched.outgoing, batched.logged_in) == (plain.outgoing, plain.logged_in)
    rows = np.concatenate(batched.events)
    rows = rows[(rows["kind"] != EventKind.DEPTH) | (rows["side"] == 1)]
    for number, symbol in enumerate("ABC"):
        mine = rows[rows["symbol"] == number][["kind", "sequence", "quantity"]].tolist()
        assert [(kind, at, size * (kind == EventKind.GAP)) for kind, at, size in mine] == [
            (EventKind[each.type.upper()], each.sequence, getattr(each, "missed", 0) or 0)
            for each in plain.events
            if each.symbol == symbol
        ]
    for array in batched.events:
        depth = array.view(DEPTH_ROW)[array["kind"] == EventKind.DEPTH]
        assert len(array) and depth["last"].tolist() == [0, 0, 1] * (len(depth) // 3)


def test_a_replaced_venue_is_a_gap_under_the_new_numbers():
    session = BatchSession(None, "trades", None)
    session.receive(welcome("A,B", 1) + record(1, 0, 7) + record(1, 1, 4))
    session.events.clear()
    session.connect()
    session.receive(welcome("B", 2))
    assert len(session.events) == 1  # B's waits until the feed is sure to get what follows it
    session.receive(record(EventKind.SUBSCRIBED, 0, 1))
    gaps = np.concatenate(session.events)[["kind", "symbol", "sequence", "quantity"]]
    assert gaps.tolist() == [(EventKind.GAP, ALL_SYMBOLS, 8, 0), (EventKind.GAP, 0, 5, 0)]


def trades(feed, count):
    found = next(feed)
    while len(found) < count:
        found = np.concatenate([found, next(feed)])
    return found


@pytest.mark.slow
def test_every_trade_comes_once_across_a_restart():
    with (
        Venue("A") as venue,
        venue.client() as client,
        BatchFeed(venue.address, "A", "trades", timeout=PATIENCE) as feed,
        Feed(venue.address, "A", "trades", timeout=PATIENCE) as plain,
    ):
        crossing = orders(6000, price=5, side=np.arange(6000) % 2)
        client.process(crossing)
        before = trades(feed, 1000)
        kill(venue, "marketdata")
        client.process(crossing)
        found = np.concatenate([before, trades(feed, 6000 - len(before))])
        assert found[["sequence", "trade_id", "time_ns"]].tolist() == [
            (each.sequence, each.trade_id, each.time_ns) for each in itertools.islice(plain, 6000)
        ]
        assert feed.poll() is None


def test_the_async_form_starts_with_history_and_the_book(venue):
    venue.set_book("MSFT", bids=[("10.00", 5), ("9.00", 1)], asks=[("10.00", 3)])

    async def scenario():
        async with AsyncBatchFeed(venue.address, "MSFT", history=5, timeout=PATIENCE) as feed:
            return await anext(feed), await anext(feed)

    history, book = asyncio.run(scenario())
    assert history[["kind", "symbol", "price", "quantity"]].tolist() == [(1, 1, 1000, 3)]
    assert book.view(DEPTH_ROW)[["bid_price", "bid_quantity"]].tolist() == [(1000, 2), (900, 1)]
