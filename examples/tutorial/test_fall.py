from collections.abc import Iterator
from decimal import Decimal

import pytest

from exchange import Client, Order, Venue

CENT = Decimal("0.01")


@pytest.fixture
def market() -> Iterator[Venue]:
    with Venue("AAPL", simulate=True, seed=7, start="2024-03-04 10:00", speed=0) as venue:
        yield venue


def enter(client: Client) -> Order:
    """Buy, with a target and a stop as far away as the price moves in a usual day."""
    days = client.bars("AAPL", "1d", limit=21)
    reach = sum(day.high - day.low for day in days[:-1]) / Decimal(20)  # today is not over
    last = days[-1].close
    return client.submit(
        "AAPL",
        "buy",
        100,
        take_profit=(last + 2 * reach).quantize(CENT),
        stop_loss=(last - reach).quantize(CENT),
    )


def test_the_stop_limits_the_loss_in_a_fall(market: Venue) -> None:
    with market.client("bot") as bot:
        _, stop = enter(bot).legs
        market.advance(20 * 60)
        market.move_price("AAPL", 95)
        sale, purchase = bot.fills()  # newest first
        assert (purchase.side, sale.side, sale.quantity) == ("buy", "sell", 100)
        assert sale.price == stop.stop_price
        assert bot.open_orders() == []  # the target went with the stop
        assert bot.bars("AAPL", "1m")[-1].low == 95


def test_a_gap_goes_straight_past_the_stop(market: Venue) -> None:
    with market.client("bot") as bot:
        enter(bot)
        market.move_price("AAPL", 80, gap=True)
        assert bot.fills()[0].price == 80
