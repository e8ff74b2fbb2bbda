from exchange import Client

with Client(account="alice") as alice:
    print("best ask", alice.depth("AAPL").asks[0].price)
    order = alice.submit("AAPL", "buy", 100)
    print(order.status, [(str(fill.price), fill.quantity) for fill in order.fills])
    print("position", alice.positions()["AAPL"].quantity)
