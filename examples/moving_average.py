"""A moving-average bot for Alpaca: it holds a stock while the short average is above the long."""

import argparse
import contextlib
import itertools
import os
import time
from datetime import timedelta
from statistics import mean

from alpaca.data.historical import StockHistoricalDataClient
from alpaca.data.requests import StockBarsRequest
from alpaca.data.timeframe import TimeFrame
from alpaca.trading.client import TradingClient
from alpaca.trading.enums import OrderSide, TimeInForce
from alpaca.trading.requests import MarketOrderRequest

SHORT, LONG = 5, 20  # minutes
DOLLARS = 10_000

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("symbol", nargs="?", default="AAPL")
parser.add_argument("--every", type=float, default=60, help="seconds between looks")
parser.add_argument("--looks", type=int, help="stop after so many")
options = parser.parse_args()

keys = os.environ["APCA_API_KEY_ID"], os.environ["APCA_API_SECRET_KEY"]
trading = TradingClient(*keys, paper=True)
data = StockHistoricalDataClient(*keys)


def look(symbol):
    clock = trading.get_clock()
    if not clock.is_open or trading.get_orders():
        return
    start = clock.timestamp - timedelta(minutes=3 * LONG)
    request = StockBarsRequest(symbol_or_symbols=symbol, timeframe=TimeFrame.Minute, start=start)
    closes = [bar.close for bar in data.get_stock_bars(request).data.get(symbol, [])]
    if len(closes) < LONG:
        return
    short, long = mean(closes[-SHORT:]), mean(closes[-LONG:])
    print(f"{clock.timestamp:%H:%M} {symbol} short {short:.2f}, long {long:.2f}", flush=True)
    is_held = any(position.symbol == symbol for position in trading.get_all_positions())
    if short > long and not is_held:
        trading.submit_order(
            MarketOrderRequest(
                symbol=symbol, notional=DOLLARS, side=OrderSide.BUY, time_in_force=TimeInForce.DAY
            )
        )
    elif short < long and is_held:
        trading.close_position(symbol)


with contextlib.suppress(KeyboardInterrupt):
    for count in itertools.islice(itertools.count(), options.looks):
        time.sleep(options.every if count else 0)
        look(options.symbol)
