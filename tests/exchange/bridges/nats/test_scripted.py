from exchange import Client, Feed
from tests.support import PATIENCE


def test_prices_the_clock_and_bars_across_a_market(market):
    with (
        Client(market.url, "alice") as alice,
        Feed(market.url, channels="bars", interval="1d", timeout=PATIENCE) as feed,
    ):
        before_ns = alice.clock().time_ns
        for symbol, price in ("AAPL", 10), ("TSLA", 20):
            alice.move_price(symbol, price)
            assert [each.close for each in alice.bars(symbol)] == [price]
        alice.advance(2 * 86_400)
        assert alice.clock().time_ns >= before_ns + 2 * 86_400 * 10**9
        assert {next(feed).close, next(feed).close} == {10, 20}
