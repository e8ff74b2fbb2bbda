"""The code in docs/alpaca.md."""

from types import SimpleNamespace

import pytest

from tests.exchange.bridges.alpaca.support import exits, order
from tests.test_manual import blocks

FIRST, WITH_THE_FIXTURE = blocks("docs/alpaca.md", "python")


@pytest.mark.slow
def test_the_page_starts_with_code_that_runs():
    assert "assert" in FIRST
    exec(FIRST, {})


def test_the_pages_test_passes_for_a_bot_with_a_stop(venue, alpaca):
    def enter(trading, symbol):
        order(alpaca, "buy", 5, symbol=symbol, **exits(None, 95, "oto"))
        assert trading.get_open_position(symbol).qty == "5"

    names = {"my_bot": SimpleNamespace(enter=enter)}
    exec(WITH_THE_FIXTURE, names)
    names["test_the_bot_stops_out"](venue, alpaca)
