from exchange import Client
from tests.exchange.bridges.test_switches import check_latency_and_refusal, is_taken_from
from tests.support import wait_for


def test_a_client_over_nats(market):
    with Client(market.url, "alice", cancel_on_disconnect=True) as alice:
        check_latency_and_refusal(market.east, "alice", lambda: is_taken_from(alice))
        market.east.add_latency("alice", 0)
        market.east.disconnect("alice")
        wait_for(lambda: not alice.open_orders())
        assert is_taken_from(alice)


def test_plain_requests(market, plain):
    ids = (f"switch {number}" for number in range(9))

    def is_taken():
        buy = {"action": "submit", "account": "alice", "side": "buy", "quantity": 1, "price": "1"}
        return "error" not in plain.request("AAPL", id=next(ids), **buy)

    check_latency_and_refusal(market.east, "alice", is_taken)
    market.east.disconnect("alice")
    assert is_taken()
