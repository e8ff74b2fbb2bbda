"""Buying power and fractional lots, through a real venue."""

import asyncio
from decimal import Decimal

import pytest

from exchange import AsyncClient, BadInput, Feed, OrderBook, Reason, Venue, VenueUnavailable
from exchange.client.connection import TradingConnection
from exchange.client.trading import TradingSession
from tests.support import PATIENCE, kill, kill_everything, refused
from tests.wire import Wire, command, login

COIN = {"symbol": "BTC/USD", "lot": "0.0001", "tick": "0.5"}
OPTION = "MSFT270115C00400000"
ACCOUNTS = [
    {"name": "rich", "cash": "inf"},
    {"name": "lever", "margin": 2, "taker_fee_bps": 10},
    {"name": "long", "short_selling": False},
]


@pytest.fixture(scope="module")
def running():
    terms = {"account_defaults": {"cash": 1000}, "accounts": ACCOUNTS, "shards": 3}
    with Venue(["AAPL", "MSFT", OPTION], instruments=[COIN], **terms) as venue:
        yield venue


@pytest.fixture
def funded(running):
    running.reset()
    return running


def test_money_is_spent_once_across_shards_and_connections(funded):
    async def race():
        async with AsyncClient(funded.address) as one, AsyncClient(funded.address) as other:
            for _ in range(30):
                sending = [
                    client.submit(symbol, "buy", 10, 100)
                    for client in (one, other)
                    for symbol in ("AAPL", "MSFT", OPTION)
                ]
                outcomes = await asyncio.gather(*sending, return_exceptions=True)
                assert [each.reason for each in outcomes].count(Reason.BUYING_POWER) == 5
                assert (await one.balance()).buying_power == 0
                assert await other.cancel_all() == 1

    asyncio.run(race())


def test_a_position_is_marked_between_the_quotes_and_reducing_it_needs_no_money(funded):
    with funded.client() as client:
        funded.set_book("AAPL", asks=[(50, 10)])
        client.submit("AAPL", "buy", 10)
        funded.set_book("AAPL", bids=[(44, 1)], asks=[(45, 1)])
        held, balance = client.positions()["AAPL"], client.balance()
        assert (held.mark, held.market_value, held.unrealised) == (45, 450, 0)
        assert (balance.cash, balance.equity, balance.buying_power) == (500, 950, 500)
        order = client.submit("MSFT", "buy", 5, 100)
        client.submit("AAPL", "sell", 10, 60)
        for too_much in (
            lambda: client.modify(order, price="100.01"),
            lambda: client.submit("AAPL", "sell", 1, 60),
        ):
            with refused(Reason.BUYING_POWER):
                too_much()
        assert client.modify(order, price=50, quantity=10).remaining == 10


def test_margin_fees_short_selling_and_exempt_accounts(funded):
    funded.set_book("AAPL", bids=[(1, 9)], asks=[(100, 10), (110, 100)])
    with funded.client("lever") as lever, funded.client("long") as long:
        with refused(Reason.BUYING_POWER):
            lever.submit("AAPL", "buy", 20)
        lever.submit("AAPL", "buy", 10)
        assert lever.balance().buying_power == 998
        with refused(Reason.NO_SHORT_SELLING):
            long.submit("AAPL", "sell", 1)
        long.submit("AAPL", "buy", 2)
        assert long.submit("AAPL", "sell", 2).filled == 2
    with funded.client("rich") as rich:
        assert rich.balance().buying_power is None
    with funded.client("load-1-0") as load:
        load.submit("MSFT", "buy", 10**6, 100)
        assert load.balance().buying_power is None


def test_a_fraction_reads_as_itself_with_exact_cash(funded):
    funded.set_book("BTC/USD", asks=[("65000.50", "1.5")])
    with (
        funded.client("lever") as client,
        Feed(funded.address, "btc/usd", "trades", timeout=PATIENCE) as feed,
    ):
        order = client.submit("BTC/USD", "buy", 0.015, "65000.50")
        held, fill = client.positions()["BTC/USD"], client.fills()[0]
        sizes = order.filled, next(feed).quantity, held.quantity, fill.quantity
        assert set(map(str, sizes)) == {"0.015"}
        assert (fill.fee, held.cash) == (Decimal("0.9750075"), Decimal("-975.9825075"))
        assert client.depth("BTC/USD").asks[0].quantity == Decimal("1.485")
        assert type(client.submit(OPTION, "buy", 1, 1).quantity) is int
        for quantity, words in (("0.00015", "lot, 0.0001"), (500_000, "to 429,496.7295")):
            with refused(Reason.BAD_QUANTITY) as caught:
                client.submit("BTC/USD", "buy", quantity, 1)
            assert words in str(caught.value)


@pytest.mark.parametrize("port", ["address", "feed_address"])
def test_a_client_of_version_1_is_told_of_an_instrument_that_it_cannot_express(funded, port):
    with Wire(getattr(funded, port), login(b"old")) as wire:
        notice = wire.read()
    assert notice.reason == Reason.BAD_VERSION and OPTION.encode() in notice.payload


@pytest.mark.slow
def test_cash_holds_through_crashes_and_a_new_layout(tmp_path):
    def check(venue):
        with venue.client("granted") as client:
            assert client.balance().buying_power == Decimal("99.5")
            with refused(Reason.BUYING_POWER):
                client.submit("MSFT", "buy", 1, "99.51")
            client.cancel(client.submit("MSFT", "buy", 1, "99.50"))

    with Venue("AAPL,MSFT", data_dir=tmp_path, shards=2, accounts=[{"name": "granted"}]) as venue:
        with TradingConnection(TradingSession("granted", fund=True), venue.address) as first:
            first.call(first.session.submit, "AAPL", "buy", 10, "9990.05", {})
        for name in ("matcher 0", "gateway"):
            kill(venue, name)
            check(venue)
        with Wire(venue.address, login(b"granted", flags=2) + command(price=10**6)) as old:
            assert (old.read().version, old.read().reason) == (1, Reason.ORDER_VALUE_LIMIT)
        kill_everything(venue)
    with Venue(data_dir=tmp_path, shards=1) as venue:
        check(venue)
        venue.reset()  # which ends the grant
        for name in ("matcher 0", "gateway"):
            kill(venue, name)
            with venue.client("granted") as client:
                assert client.submit("AAPL", "buy", 100, 9000).status == "open"
    with pytest.raises(VenueUnavailable, match="units of 1: keep the earlier `lot`"):
        Venue("MSFT", instruments=[{"symbol": "AAPL", "lot": 0.5}], data_dir=tmp_path)


def test_a_book_in_this_process_has_cash_and_fractions_too():
    book = OrderBook(lot="0.001", account_defaults={"cash": 100})
    book.submit("buy", "0.5", 150, client_order_id="a")
    assert book.balance().buying_power == 25
    with refused(Reason.BUYING_POWER):
        book.submit("buy", "0.167", 150)
    assert (book.cancel("a").reference, book.balance().buying_power) == ("a", 100)
    with refused(Reason.DUPLICATE_ORDER_ID):
        book.submit("buy", 1, 1, client_order_id="a")
    with pytest.raises(BadInput, match="cannot be counted exactly"):
        OrderBook(tick="1e-12", lot="1e-12", account_defaults={"cash": 10**9})
