"""Within a symbol the feed tells one story, whatever the channel and however it is read."""

import asyncio
import contextlib
import itertools
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from exchange import BookBuilder, Feed, Side, Venue
from matcher.listing import PIECE
from tests.exchange.bridges.web.support import websocket
from tests.marketdata.test_itch import parsed
from tests.support import PATIENCE, frozen, kill, kill_everything, orders, pids, wait_for

EVERY_CHANNEL = ["trades", "depth", "bbo", "status", "orders"]


class Story:
    """Follows one sell that is bought a share at a time."""

    def __init__(self, resting):
        self.left, self.shown, self.time_ns = resting, None, 0

    def hear(self, kind, time_ns, taken=0, shown=None):
        assert time_ns >= self.time_ns, kind
        self.time_ns, self.left = time_ns, self.left - taken
        if shown is not None:
            assert shown == self.left, kind
            self.shown = shown

    def read(self, feed, until):
        while self.shown != until:
            event = next(feed)
            taken = getattr(event, "missed", event.type == "trade")
            best = event.asks[0] if event.type == "depth" else getattr(event, "ask", None)
            self.hear(event.type, event.time_ns, taken, best and best.quantity)


def buy_singly(venue, batches, size):
    with venue.client("buyer") as buyer:
        for _ in range(batches):
            buyer.process(orders(size, price=2000))


@pytest.mark.parametrize(("batches", "size"), [(1000, 1), (30, 300)])
def test_a_depth_has_exactly_the_trades_before_it(venue, batches, size):
    venue.set_book("AAPL", asks=[(20, 10_000)])
    with (
        Feed(venue.address, "AAPL", EVERY_CHANNEL, timeout=PATIENCE) as feed,
        ThreadPoolExecutor() as pool,
    ):
        pool.submit(buy_singly, venue, batches, size)
        Story(10_000).read(feed, until=10_000 - batches * size)


def test_so_it_has_for_one_who_joins_in_mid_flow(venue):
    venue.set_book("AAPL", asks=[(20, 10_000)])
    with ThreadPoolExecutor() as pool:
        pool.submit(buy_singly, venue, 1500, 2)
        for _ in range(3):
            with Feed(venue.address, "AAPL", EVERY_CHANNEL, history=9999, timeout=PATIENCE) as feed:
                story = Story(10_000)
                story.read(feed, until=7000)


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["matcher 0", "marketdata"])
def test_so_it_has_for_a_slow_subscriber_and_across_a_restart(victim):
    settings = {"limits": {"subscriber_buffer_mb": 0.25}, "retention": {"trades": 4096}}
    with Venue("AAPL", **settings) as venue:
        venue.set_book("AAPL", asks=[(20, 150_001)])
        with (
            Feed(venue.address, "AAPL", EVERY_CHANNEL, timeout=PATIENCE) as feed,
            ThreadPoolExecutor() as pool,
        ):
            buy_singly(venue, 200, 500)
            pool.submit(buy_singly, venue, 500, 100)
            kill(venue, victim)
            Story(150_001).read(feed, until=1)


@pytest.mark.parametrize("sampling", [{}, {"interval_ms": 20}])
def test_so_it_has_on_the_websocket(venue, sampling):
    async def listen():
        story = Story(10_000)
        async with websocket(venue) as talk:
            await talk.ask("subscribe", symbols=["AAPL"], channels=EVERY_CHANNEL[:4], **sampling)
            buying = asyncio.create_task(asyncio.to_thread(buy_singly, venue, 30, 100))
            while story.shown != 7000:
                event = await talk.next()
                if (kind := event["type"]) != "bar":
                    best = event.get("ask") or event.get("asks", [None])[0]
                    taken = event.get("missed", kind == "trade")
                    story.hear(kind, int(event["time_ns"]), taken, best and best[1])
            await buying

    venue.set_book("AAPL", asks=[(20, 10_000)])
    asyncio.run(listen())


@pytest.mark.slow
def test_itch_times_never_go_back_and_a_cross_after_a_halt_is_marked(tmp_path):
    with Venue("AAPL", itch={"file": tmp_path / "day.itch"}) as venue, venue.client() as client:
        client.submit("AAPL", "sell", 10_000, 20)
        buy_singly(venue, 100, 1)
        for phases in ("auction open", "halt auction open", "auction open", "halt auction close"):
            *before, last = phases.split()
            for phase in before:
                client.set_phase("AAPL", phase)
            client.submit("AAPL", "buy", 1, 20)
            Feed(venue.address, "AAPL").close()  # by then the indicative price is out
            client.set_phase("AAPL", last)
        Feed(venue.address, "AAPL").close()
        kill(venue, "marketdata")  # the next session lists an order that is older than itself
        Feed(venue.address, "AAPL").close()
    first, second = (
        [each for each in parsed(tmp_path / name) if each.stock_locate]
        for name in ("day.itch", "day.1.itch")
    )
    assert b"".join(each.cross_type for each in first if each.message_type == b"Q") == b"OHOC"
    paired = [each for each in first if each.message_type == b"I" and each.paired_shares]
    assert b"".join(each.cross_type for each in paired) == b"OHOH"
    assert b"A" in [each.message_type for each in second]
    for messages in (first, second):
        times = [each.timestamp for each in messages]
        midnights = sum(a - b > 80_000 * 10**9 for a, b in itertools.pairwise(times))
        assert sum(a > b for a, b in itertools.pairwise(times)) == midnights


def rest_many(client, count):
    client.process(orders(count, side=Side.SELL, price=100 + np.arange(count) % 1000))


def copies_of(venue):
    return psutil.Process(pids(venue)["matcher 0"]).children()


@contextlib.contextmanager
def caught_listing(venue):
    """A feed, and the copy that is listing for it, which is stuck while market data is frozen."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:  # a listing may end before it is seen
        feed = Feed(venue.address, "AAPL", "orders", timeout=PATIENCE)
        while not (copies_of(venue) or feed.poll(0)):
            pass
        with frozen(pids(venue)["marketdata"]):
            buy_singly(venue, 1, 5)  # the matcher trades on, though its listing cannot
            if copies := copies_of(venue):
                yield feed, copies[0]
                return
        feed.close()
    pytest.fail("no listing was caught under way")


def check_against_the_matcher(feed, client):
    """Build the book from the feed, up to a last order that is placed now."""
    last, builder, time_ns = client.submit("AAPL", "sell", 1, 5000), BookBuilder("AAPL"), 0
    while not builder._queues["sell"].get(last.price):
        builder.apply(event := next(feed))
        assert event.time_ns >= time_ns
        time_ns = event.time_ns
    truth = sorted((each.price, each.venue_id, each.remaining) for each in client.open_orders())
    assert [(each.price, each.venue_id, each.quantity) for each in builder.orders("sell")] == truth


@pytest.mark.slow
def test_large_snapshots_that_are_taken_under_trading_are_exact(tmp_path):
    settings = {"shards": 1, "data_dir": tmp_path, "journal": {"segment_mb": 1}}
    with Venue("AAPL,MSFT", **settings) as venue, venue.client("maker") as maker:
        rest_many(maker, 30_000)
        with ThreadPoolExecutor() as pool:
            buying = pool.submit(buy_singly, venue, 2000, 5)
            wait_for(maker.positions)
            with Feed(venue.address, "AAPL", EVERY_CHANNEL, timeout=PATIENCE) as feed:
                saved = max((tmp_path / "journal").glob("*.snapshot"))
                while max((tmp_path / "journal").glob("*.snapshot")) == saved:
                    maker.process(orders(5000, symbol=1, price=1))
                    maker.cancel_all("MSFT")
                buying.result()
                check_against_the_matcher(feed, maker)
        before = [(each.id, each.venue_id) for each in maker.open_orders()], maker.positions()
        kill_everything(venue)
    with Venue(**settings) as venue, venue.client("maker") as maker:
        after = [(each.id, each.venue_id) for each in maker.open_orders()], maker.positions()
    assert after == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "how"),
    [("copy", signal.SIGKILL), ("copy", signal.SIGSTOP), ("matcher", signal.SIGKILL)],
)
def test_a_listing_that_is_cut_short_is_made_again(victim, how):
    with Venue("AAPL", rings={"events": PIECE}) as venue, venue.client("maker") as maker:
        rest_many(maker, 10 * PIECE)
        with caught_listing(venue) as (feed, copy):
            os.kill(copy.pid if victim == "copy" else copy.ppid(), how)
        with feed:
            check_against_the_matcher(feed, maker)
