"""A small bot: it joins the best bid, follows it, and stops once it has bought 100 shares.

Run `exchange up --symbols AAPL --simulate`, then `python examples/bot.py`.
"""

import sys

from exchange import Client, Feed, Reason, Rejected

SYMBOL, WANTED = "AAPL", 100


def main(address: str | None = None) -> None:
    with (
        Client(address, account="bot", cancel_on_disconnect=True) as client,
        Feed(address, [SYMBOL], ["bbo"]) as feed,
    ):
        order = None
        for event in feed:
            if event.type != "bbo":
                continue
            try:
                if order is None and event.bid:
                    order = client.submit(SYMBOL, "buy", WANTED, event.bid.price)
                elif order and event.bid and order.price and event.bid.price > order.price:
                    order = client.modify(order, price=event.bid.price)
            except Rejected as error:
                # The order may have filled while the modify was on its way.
                if error.reason != Reason.UNKNOWN_ORDER:
                    raise
            if order and client.order(order) is None:
                break
        position = client.positions()[SYMBOL]
        print(f"holding {position.quantity} {SYMBOL} at {position.average_price}")


if __name__ == "__main__":
    main(*sys.argv[1:])
