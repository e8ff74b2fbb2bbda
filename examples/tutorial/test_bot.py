from collections.abc import Iterator

import pytest
from bot import MarketMaker

from exchange import Venue


@pytest.fixture
def bot(venue: Venue) -> Iterator[MarketMaker]:
    venue.set_book("AAPL", bids=[("99.98", 100)], asks=[("100.02", 100)])
    with venue.client("bot", cancel_on_disconnect=True) as client:
        yield MarketMaker(client, "AAPL", size=100, limit=150)


def quotes(bot: MarketMaker) -> list[str]:
    return sorted(f"{o.side} {o.remaining} at {o.price}" for o in bot.client.open_orders())


def test_it_follows_the_best_prices(venue: Venue, bot: MarketMaker) -> None:
    bot.requote()
    assert quotes(bot) == ["buy 100 at 99.98", "sell 100 at 100.02"]
    venue.set_book("AAPL", bids=[("99.95", 100)], asks=[("100.02", 100)])
    bot.requote()
    bot.requote()
    assert quotes(bot) == ["buy 100 at 99.95", "sell 100 at 100.02"]


def test_it_keeps_within_its_limit(venue: Venue, bot: MarketMaker) -> None:
    bot.requote()
    with venue.client("alice") as alice:
        alice.submit("AAPL", "sell", 200)  # the book's 100, then the bot's
    venue.set_book("AAPL", bids=[("99.98", 100)], asks=[("100.02", 100)])
    bot.requote()
    assert bot.client.positions()["AAPL"].quantity == 100
    assert quotes(bot) == ["buy 50 at 99.98", "sell 100 at 100.02"]


def test_it_tries_again_after_a_refusal(venue: Venue, bot: MarketMaker) -> None:
    venue.refuse_next("bot")
    bot.requote()
    assert quotes(bot) == ["sell 100 at 100.02"]
    bot.requote()
    assert quotes(bot) == ["buy 100 at 99.98", "sell 100 at 100.02"]


def test_it_quotes_again_after_a_disconnect(venue: Venue, bot: MarketMaker) -> None:
    bot.requote()
    venue.disconnect("bot")
    assert quotes(bot) == []
    bot.requote()
    assert quotes(bot) == ["buy 100 at 99.98", "sell 100 at 100.02"]


def test_it_outlasts_a_slow_line(
    venue: Venue, bot: MarketMaker, capsys: pytest.CaptureFixture[str]
) -> None:
    venue.add_latency("bot", 0.2, jitter=0.05)
    bot.client.timeout = 0.05
    bot.requote()
    assert "will try again" in capsys.readouterr().out
    venue.add_latency("bot", 0)
    bot.client.timeout = 10
    bot.requote()
    assert quotes(bot) == ["buy 100 at 99.98", "sell 100 at 100.02"]
