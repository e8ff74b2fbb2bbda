import sys
import time
from decimal import Decimal

from exchange import Client, Level, Order, OutcomeUnknown, Rejected, VenueUnavailable


def best_of_others(levels: list[Level], own: Order | None) -> Decimal | None:
    """The best price, leaving out a level that holds only our own order."""
    for level in levels:
        if not (own and own.price == level.price and level.orders == 1):
            return level.price
    return None


class MarketMaker:
    """Joins the best bid and ask, and never holds more than `limit`, long or short."""

    def __init__(self, client: Client, symbol: str, size: int = 100, limit: int = 300) -> None:
        self.client, self.symbol, self.size, self.limit = client, symbol, size, limit

    def requote(self) -> None:
        # Ask the venue each time: after a fault, what we remember may be wrong.
        try:
            own = {order.side: order for order in self.client.open_orders(self.symbol)}
            held = int(self.client.positions()[self.symbol].quantity)  # whole shares
            depth = self.client.depth(self.symbol, levels=2)
            self.quote("buy", own.get("buy"), depth.bids, room=self.limit - held)
            self.quote("sell", own.get("sell"), depth.asks, room=self.limit + held)
        except (OutcomeUnknown, VenueUnavailable) as error:
            print("will try again:", error)

    def quote(self, side: str, own: Order | None, levels: list[Level], room: int) -> None:
        price = best_of_others(levels, own)
        try:
            if own and own.price != price:
                self.client.cancel(own)  # the next round sees any last fill, and quotes again
            elif not own and price and room > 0:
                self.client.submit(self.symbol, side, min(self.size, room), price, post_only=True)
        except Rejected as error:
            print(side, "refused:", error)


def main(seconds: float) -> None:
    with Client(account="bot", cancel_on_disconnect=True) as client:
        bot, end = MarketMaker(client, "AAPL"), time.monotonic() + seconds
        while time.monotonic() < end:
            bot.requote()
            for report in client.reports(timeout=0.1):
                if report.type == "fill":
                    print(report.side, report.quantity, "at", report.price)
        position = client.positions()["AAPL"]
        print(f"holding {position.quantity}, profit {position.realised + position.unrealised:.2f}")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 30)
