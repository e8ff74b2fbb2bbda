"""alpaca-py's clients for a venue. Only this module needs the SDK, and only when it is called."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from alpaca.data.historical.stock import StockHistoricalDataClient
    from alpaca.data.live.stock import StockDataStream
    from alpaca.trading.client import TradingClient
    from alpaca.trading.stream import TradingStream


class AlpacaClients(NamedTuple):
    """Neither stream is running yet."""

    trading: "TradingClient"
    data: "StockHistoricalDataClient"
    trading_stream: "TradingStream"
    data_stream: "StockDataStream"


def connect(http_address: str, account: str, token: str | None = None) -> AlpacaClients:
    from alpaca.data.historical.stock import StockHistoricalDataClient
    from alpaca.data.live.stock import StockDataStream
    from alpaca.trading.client import TradingClient
    from alpaca.trading.stream import TradingStream

    keys = account, token or "none"  # the SDK refuses an empty secret
    return AlpacaClients(
        TradingClient(*keys, url_override=f"http://{http_address}"),
        StockHistoricalDataClient(*keys, url_override=f"http://{http_address}"),
        TradingStream(*keys, url_override=f"ws://{http_address}/stream"),
        StockDataStream(*keys, url_override=f"ws://{http_address}/v2/iex"),
    )
