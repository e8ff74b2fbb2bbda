"""A trader of your own, which runs in simulated time or at a venue.

python examples/custom_trader.py                         ten simulated minutes, in process
python examples/custom_trader.py --venue 127.0.0.1:9000  against `exchange up --simulate`
"""

import argparse
from collections import deque
from decimal import Decimal

from exchange import Report
from exchange.sim import Market, Simulation, Trader, run_live


class Contrarian(Trader):
    """Is long while the price is below its recent average, and short while it is above."""

    account = "contrarian"
    interval = 0.5

    def __init__(self) -> None:
        self.prices: deque[Decimal] = deque(maxlen=60)
        self.fills = 0
        self.profit = Decimal(0)

    def step(self, market: Market) -> None:
        depth, position = market.depth(1), market.position()
        self.profit = position.realised + position.unrealised - position.fees
        if market.phase != "open" or not (depth.bids and depth.asks):
            return
        middle = (depth.bids[0].price + depth.asks[0].price) / 2
        self.prices.append(middle)
        is_cheap = middle * len(self.prices) < sum(self.prices)
        change = (100 if is_cheap else -100) * market.instrument.lot - position.quantity
        if change:
            market.submit("buy" if change > 0 else "sell", max(change, -change))

    def on_report(self, market: Market, report: Report) -> None:
        self.fills += report.type == "fill"


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--venue", help="HOST:PORT; without it, run in process")
    parser.add_argument("--symbol", default="AAPL")
    parser.add_argument("--seconds", type=float)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    trader = Contrarian()
    if options.venue:
        run_live(trader, options.symbol, options.venue, seconds=options.seconds or 10)
    else:
        Simulation(trader, options.symbol, seed=options.seed).run(options.seconds or 600)
    print(f"{trader.fills} fills, profit {trader.profit:.2f}")


if __name__ == "__main__":
    main()
