import asyncio
import itertools
from decimal import Decimal

import numpy as np
import pytest

from exchange import AsyncFeed, BadInput, BookBuilder, Feed, Reason, Side, Venue
from exchange.load.run import Plan, run_load
from tests.support import PATIENCE, orders, refused


def feed_of(venue, symbols="AAPL", channels=("trades", "depth"), **options):
    return Feed(venue.address, symbols, channels, timeout=PATIENCE, **options)


def first(feed, condition):
    return next(event for event in feed if condition(event))


def test_a_late_subscriber_gets_the_current_book_first(venue):
    with venue.client() as client:
        for round in range(1, 20):
            client.submit("AAPL", "buy", 5, "10.00")
            with feed_of(venue) as feed:
                assert next(feed).bids == [(10, 5 * round, round)]


def test_trades_are_numbered_and_only_for_the_symbols_asked(venue):
    for symbol in venue.symbols:
        venue.set_book(symbol, asks=[("10.00", 5), ("10.01", 5)])
    with feed_of(venue, "msft", "trades") as feed, venue.client() as client:
        client.submit("AAPL", "buy", 7)
        fills = client.submit("MSFT", "buy", 7).fills
        one, two = next(feed), next(feed)
        assert [(each.symbol, each.side) for each in (one, two)] == [("MSFT", "buy")] * 2
        assert [
            (each.trade_id, each.price, each.quantity, each.time_ns) for each in (one, two)
        ] == [(each.trade_id, each.price, each.quantity, each.time_ns) for each in fills]
        assert (one.sequence - 1, two.sequence - 2) == (feed.trades_so_far["MSFT"],) * 2
    with feed_of(venue, "MSFT", "trades", history=2) as late:
        assert [late.poll(), late.poll(), late.poll()] == [one, two, None]


def test_best_prices_and_short_depth_ignore_changes_further_down(venue):
    venue.set_book("AAPL", bids=[(10, 1), (9, 1)])
    with feed_of(venue, channels="bbo,depth", levels=1) as feed, venue.client() as client:
        assert (next(feed).bid, next(feed).bids) == ((10, 1, 1), [(10, 1, 1)])
        client.submit("AAPL", "buy", 1, 8)
        feed_of(venue).close()  # by then the change has been published
        client.submit("AAPL", "sell", 2, 11)
        assert (next(feed).ask, next(feed).asks) == ((11, 2, 1), [(11, 2, 1)])


def test_the_status_channel_follows_an_auction(venue):
    with feed_of(venue, channels="status,trades") as feed, venue.client() as client:
        assert next(feed).phase == "open"
        client.set_phase("AAPL", "auction")
        assert (next(feed).phase, feed.poll()) == ("auction", None)
        client.submit("AAPL", "buy", 10, "10.00")
        client.submit("AAPL", "sell", 4, "10.00")
        status = next(feed)
        assert (status.indicative_price, status.paired) == (Decimal(10), 4)
        assert (status.imbalance, status.imbalance_side) == (6, "buy")
        client.set_phase("AAPL", "open")
        trade, status = next(feed), next(feed)
        assert (trade.quantity, trade.side) == (4, None)
        assert (status.phase, status.indicative_price) == ("open", None)


def test_the_feed_shows_neither_reserves_nor_waiting_stops(venue):
    with venue.client() as client:
        client.submit("AAPL", "sell", 1000, "10.00", display=10)
        client.submit("AAPL", "sell", 777, stop_price="5.00")
        with feed_of(venue, channels="orders") as feed:
            assert [each.quantity for each in next(feed).orders] == [10]
            client.submit("AAPL", "buy", 13)
            changes = [(each.action, each.quantity) for each in itertools.islice(feed, 3)]
    assert changes == [("execute", 10), ("add", 10), ("execute", 3)]


def follow(feed, builder, client):
    """Apply events until the builder has all that the venue has done."""
    with Feed(feed._connection._connector.address, builder.symbol, "orders") as fresh:
        truth = first(fresh, lambda event: event.type == "snapshot")
    while builder.sequence != truth.sequence:
        builder.apply(next(feed))
    assert builder.orders("buy") + builder.orders("sell") == truth.orders
    assert builder.depth(10**6) == client.depth(builder.symbol, 10**6)


def test_a_book_joined_in_mid_flow_equals_the_matchers(venue):
    plan = Plan(20_000, keep_orders=True)
    run_load(venue.address, plan)
    with feed_of(venue, channels="orders") as feed, venue.client() as client:
        run_load(venue.address, plan._replace(seed=1))
        follow(feed, builder := BookBuilder("AAPL"), client)
        assert builder.depth().bids


@pytest.mark.slow
def test_a_sweep_of_200_000_orders_passes_through_small_rings_whole():
    count, rings = 200_000, {"commands": 64, "reports": 64, "events": 64}
    with (
        Venue("AAPL", rings=rings) as venue,
        venue.client("maker") as maker,
        venue.client() as taker,
    ):
        maker.process(orders(count, side=Side.SELL, price=1 + np.arange(count) // 100))
        with feed_of(venue, channels="trades") as feed:
            sweep = taker.submit("AAPL", "buy", count)
            trades = list(itertools.islice(feed, count))
        assert (sweep.status, len(sweep.fills)) == ("filled", count)
        assert [each.trade_id for each in trades] == [each.trade_id for each in sweep.fills]
        filled = [each.client_order_id for each in itertools.islice(maker.reports(), count)]
        assert filled == list(range(1, count + 1))
        maker.process(orders(count // 4, price=1))
        assert maker.cancel_all() == count // 4


@pytest.mark.slow
def test_a_stalled_subscriber_is_told_what_it_missed_and_ends_on_the_true_book():
    settings = {"limits": {"subscriber_buffer_mb": 0.5}, "retention": {"trades": 1024}}
    with (
        Venue("AAPL", **settings) as venue,
        feed_of(venue, channels="trades,depth,orders") as stalled,
        venue.client() as client,
    ):
        result, _ = run_load(venue.address, Plan(300_000, keep_orders=True))
        builder, truth, seen = BookBuilder("AAPL"), client.depth("AAPL"), []
        depth, next_trade = None, 1
        while next_trade <= result.trades or depth != truth or builder.depth() != truth:
            seen.append(event := next(stalled))
            builder.apply(event)
            if event.type in ("trade", "gap"):
                assert event.sequence == next_trade
                next_trade += event.missed if event.type == "gap" else 1
            elif event.type == "depth":
                depth = type(truth)(event.bids, event.asks)
    types = [event.type for event in seen]
    assert "gap" in types
    assert types.count("snapshot") > 1
    assert len(seen) < 100_000


def test_mistakes_are_named(venue):
    with refused(Reason.UNKNOWN_SYMBOL):
        feed_of(venue, "TSLA")
    with pytest.raises(BadInput, match="unknown channel 'quotes'"):
        feed_of(venue, channels="quotes")
    with pytest.raises(BadInput, match="has 10 levels"):
        feed_of(venue, levels=11)
    with (
        Feed(venue.feed_address, "AAPL", "trades", timeout=0.01) as feed,
        pytest.raises(TimeoutError),
    ):
        next(feed)


def test_the_async_feed(venue):
    async def scenario():
        async with AsyncFeed(venue.address, ["AAPL"], timeout=PATIENCE) as feed:
            assert (await anext(feed)).bids == []
            with venue.client() as client:
                client.process(orders(20_000, side=np.arange(20_000) % 2, price=100))
            trades = 0
            async for event in feed:
                trades += event.type == "trade"
                if trades == 10_000:
                    break
            return event

    assert asyncio.run(scenario()).price == 1
