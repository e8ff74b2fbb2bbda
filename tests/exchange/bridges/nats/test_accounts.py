"""History, text ids, cash, fractions and linked orders, on a market of two venues."""

import itertools
import shutil
from decimal import Decimal

import msgspec
import pytest

from exchange import Client, Feed, Kind, Reason, Venue
from exchange.bridges.nats.actions import Modify, Submit
from exchange.client.commands import Changes, Instructions
from exchange.client.nats.market import Listing
from exchange.client.nats.order_router import OrderRouter
from exchange.client.trading import TradingSession
from exchange_protocol.codes import NoticeKind
from exchange_protocol.frames import Notice
from exchange_protocol.records import FRAME
from tests.exchange.bridges.nats.support import Plain, await_market, eventually, take, trade
from tests.support import PATIENCE, kill_everything, refused, wait_for

LONG = "X:" + "Y" * 30


def test_linked_orders_and_history_on_the_second_venue(market):
    market.west.set_book("TSLA", asks=[(50, 10)])
    with Client(market.url, "alice") as client:
        client.submit("AAPL", "buy", 1, 1, client_order_id="east")
        terms = {"take_profit": 55, "stop_loss": 45, "client_order_id": "x" * 128}
        entry = client.submit("TSLA", "buy", 10, 50, **terms)
        assert [each.status for each in entry.legs] == ["open", "untriggered"]
        with refused(Reason.DUPLICATE_ORDER_ID):
            client.submit("TSLA", "buy", 10, 50, **terms)
        assert client.submit("TSLA", "sell", 1, trail=2).stop_price == 48
        assert client.find_order("x" * 128).id == entry.id
        assert [each.symbol for each in client.orders()] == ["TSLA"] * 4 + ["AAPL"]
        assert [(each.symbol, each.quantity) for each in client.fills("TSLA")] == [("TSLA", 10)]
        listed = [(each.symbol, each.role, each.reference) for each in client.open_orders()]
        assert listed[0] == ("AAPL", None, "east")
        assert {each[:2] for each in listed[1:]} == {
            ("TSLA", role) for role in ("take_profit", "stop_loss", None)
        }
        assert client.cancel("east").status == "canceled"
        assert client.balance().cash == -500


def test_json_requests_take_the_new_keywords_and_read_the_history(market, plain):
    def ask(action, **fields):
        return plain.request("MSFT", action=action, account="alice", **fields)

    market.west.set_book("MSFT", asks=[(50, 10)])
    entry = {"side": "buy", "quantity": 10, "price": 50, "client_order_id": "entry"}
    first = ask("submit", id="1", take_profit=60, stop_loss="40", stop_limit=39, **entry)
    assert ask("submit", id="1", age=1, **entry) == first
    again = ask("submit", id="2", **entry)
    assert (again["error"], "which is filled" in again["message"]) == ("duplicate_order_id", True)
    sell = {"side": "sell", "quantity": 10}
    pair = {"price": 55, "stop_price": 45, "reduce_only": True, "expire_at": "2200-01-01T00:00Z"}
    assert len(ask("submit_oco", id="3", **sell, **pair)["reports"]) == 2
    ask("submit", id="4", trail_percent=1, client_order_id="trail", **sell)
    ask("modify", id="5", trail="2", client_order_id="trail")
    assert ask("find_order", client_order_id="trail")["order"]["stop_price"] == "48.00"
    page = ask("orders", offset=2, limit=2)
    assert (page["total"], [each["tif"] for each in page["orders"]]) == (5, ["gtd", "gtd"])
    canceled = ask("cancel", id="6", client_order_id="trail")
    assert ask("cancel", id="6", age=1, client_order_id="trail") == canceled
    assert ask("cancel", id="7", client_order_id="trail")["error"] == "unknown_order"
    page = ask("order_history", status="closed", limit=1)
    rest = ask("order_history", status="closed", after=page["next"])
    assert [each["reference"] for each in page["orders"] + rest["orders"]] == ["trail", "entry"]
    assert [each["price"] for each in ask("fills")["fills"]] == ["50.00"]
    assert Decimal(ask("balance")["balance"]["cash"]) == -500
    assert ask("find_order", client_order_id="never") == {"order": None}
    assert ask("fills", since="soon")["error"] == "bad_request"


def test_a_json_request_takes_every_keyword_that_python_does(market, plain):
    assert Instructions.__optional_keys__ <= set(Submit.__struct_fields__)
    assert Changes.__optional_keys__ <= set(Modify.__struct_fields__)
    entry = {"side": "buy", "quantity": 1, "price": 50, "take_profit": 60, "exit_tif": "day"}
    plain.request("MSFT", action="submit", id="1", **entry)
    listed = plain.request("MSFT", action="orders")["orders"]
    assert {each["role"]: each["tif"] for each in listed} == {None: "gtc", "take_profit": "day"}


class Rig:
    """A session and its router, with the test as the venue."""

    def __init__(self):
        listing = Listing(1, 10, [("AAPL", "0.01", 0, 1, 0)])
        self.welcome = Notice(NoticeKind.WELCOME, listing.placed().encode(), epoch=1, shards=1)
        self.session, self.router = TradingSession("alice"), OrderRouter([listing])
        (self.upstream,) = self.router.upstreams
        self.session.connect()
        self.router.begin()
        self.pump()
        self.reconnect()

    def pump(self):
        """Returns the kinds of the frames that reach the venue."""
        for byte in bytes(self.session.outgoing):
            self.router.receive(bytes([byte]))
        self.session.outgoing.clear()
        self.router.review()
        self.session.receive(bytes(self.router.outgoing))
        self.router.outgoing.clear()
        kinds = list(self.upstream.outgoing[::FRAME])
        self.upstream.outgoing.clear()
        return kinds

    def reconnect(self):
        self.upstream.connect()
        self.upstream.outgoing.clear()
        self.upstream.receive(self.welcome.encode())
        return self.pump()

    def submit(self):
        terms = {"client_order_id": "a", "take_profit": 2}
        return self.session.submit("AAPL", "buy", 1, 1, terms)


WHOLE = [Kind.TEXT, Kind.INSTRUCTIONS, Kind.LEG, Kind.NEW]


@pytest.mark.parametrize("frames_arrived", range(2, 9))
def test_what_leads_up_to_a_frame_is_sent_again_with_it(frames_arrived):
    rig = Rig()
    rig.submit(), rig.session.find_order(1, None)
    sent = rig.pump()
    assert (sent[:5], sent[-1]) == ([*WHOLE, Kind.TEXT], Kind.HISTORY)
    rig.upstream.disconnect(frames_arrived * FRAME)
    if (again := rig.reconnect()) == [Kind.SYNC]:
        assert frames_arrived >= 2 + len(WHOLE)
        rig.upstream.receive(Notice(NoticeKind.ANSWER).encode())
        again = rig.pump()
    assert again == sent


def test_an_order_whose_text_was_refused_is_not_sent_again():
    rig = Rig()
    call = rig.submit()
    rig.pump()
    refusal = Notice(
        NoticeKind.ANSWER, b"used", Reason.DUPLICATE_ORDER_ID, request=call.current.tag
    )
    rig.upstream.receive(refusal.encode())
    rig.upstream.disconnect(2**20)
    assert rig.reconnect() == []
    assert call.error.reason == Reason.DUPLICATE_ORDER_ID


def test_a_venue_that_is_down_refuses_each_call_once():
    rig = Rig()
    rig.upstream.disconnect(0)
    rig.upstream.declare_down()
    calls = rig.submit(), rig.session.find_order(1, None)
    rig.pump()
    assert [call.error.reason for call in calls] == [Reason.VENUE_DOWN] * 2
    assert rig.session.next_report == 2


def test_a_listing_with_a_fraction_has_the_shape_that_protocol_1_reads():
    listing = Listing(1, 10, [("BTC/USD", "0.5", 0, 1, 0)], {0: "0.0001"})
    again = Listing.of(Notice(0, listing.placed().encode(), shards=1, depth_levels=10))
    fields = [("instruments", list[tuple[str, str, int, int, int]])]
    older = msgspec.json.decode(msgspec.json.encode(again), type=msgspec.defstruct("Old", fields))
    assert (again, older.instruments) == (listing, listing.instruments)


@pytest.mark.slow
def test_fractions_long_symbols_and_cash_on_each_venue(server):
    terms = {"nats": server.url, "account_defaults": {"cash": 1000}, "shards": 1}
    coin = {"symbol": "BTC/USD", "lot": "0.0001", "tick": "0.5"}
    with Venue("AAPL", **terms), Venue([LONG], instruments=[coin], **terms) as second:
        await_market(server.url, "AAPL", LONG)
        second.set_book("BTC/USD", asks=[("20000.5", "0.02")])
        with Client(server.url, "alice") as client, Plain(server.url) as plain:
            assert client.submit("BTC/USD", "buy", "0.015").filled == Decimal("0.015")
            client.submit("AAPL", "buy", 10, 100)
            with refused(Reason.BUYING_POWER):
                client.submit(LONG, "buy", 10, 100)
            balance = client.balance()
            assert (balance.cash, balance.equity) == (Decimal("1699.9925"), 2000)
            buy = {"action": "submit", "account": "alice", "id": "a", "side": "buy"}
            fill = plain.request("BTC%2FUSD", **buy, quantity=0.005)["reports"][-1]
            assert (fill["quantity"], fill["status"]) == ("0.005", "filled")
            name = LONG.replace(":", "%3A")
            assert plain.request(name, **buy, quantity=1, price=1)["reports"][0]["symbol"] == LONG
            sizes = ["0.015", "0.005"]
            wait_for(lambda: [t["quantity"] for t in plain.stored_trades("BTC%2FUSD")] == sizes)


@pytest.mark.slow
def test_a_restored_copy_is_a_gap_and_a_restart_is_not(server, tmp_path):
    folder, copy = tmp_path / "data", tmp_path / "copy"

    def stored():
        return [each.get("quantity", "gap") for each in plain.stored_trades("AAPL")]

    def run(where, quantities, expected):
        with Venue(data_dir=where, nats=server.url) as venue, venue.client("alice") as local:
            eventually(lambda: client.depth("AAPL"))
            if where == copy:
                assert feed.poll(PATIENCE).type == "gap"
            for quantity in quantities:
                trade(local, "AAPL", quantity)
            wait_for(lambda: stored() == expected)
            assert [each.quantity for each in take(feed, len(quantities))] == quantities
            eventually(lambda: client.depth("AAPL"))
            return "gap" in [each.type for each in client.reports(0)]

    with Plain(server.url) as plain, Venue("AAPL", data_dir=folder, nats=server.url) as first:
        await_market(server.url, "AAPL")
        with (
            Client(server.url, "alice", timeout=PATIENCE) as client,
            Feed(server.url, "AAPL", "trades", reconnect=PATIENCE) as feed,
        ):
            trade(client, "AAPL", 1)
            take(feed, 1)
            wait_for(lambda: stored() == [1])
            first.close()
            shutil.copytree(folder, copy)
            assert not run(folder, [2], [1, 2])
            assert run(copy, [3, 4], [1, 2, "gap", 3, 4])


@pytest.mark.slow
def test_paging_loses_nothing_where_two_venues_have_rows_of_one_time(server):
    terms = {"nats": server.url, "start": "2024-03-04 10:00", "speed": 0}
    with Venue("A", **terms), Venue("B/C", **terms):
        await_market(server.url, "A", "B/C")
        with Client(server.url, "alice") as client:
            for number, symbol in enumerate(["A", "A", "B/C", "B/C", "B/C", "A"] * 2):
                client.submit(symbol, "buy" if number < 6 else "sell", 1, 1)
            for listing, limit, oldest_first in itertools.product(
                (client.orders, client.fills), (1, 2, 5), (False, True)
            ):
                found, after = [], None
                while not found or after:
                    page = listing(limit=limit, after=after, oldest_first=oldest_first)
                    found, after = found + page, page.next
                    assert len(page) <= limit
                assert found == listing(oldest_first=oldest_first) and len(found) == 12


@pytest.mark.slow
def test_an_order_is_canceled_by_its_text_while_another_venue_is_down(server):
    with Venue("A", nats=server.url), Venue("B", nats=server.url) as other:
        await_market(server.url, "A", "B")
        with Client(server.url, "alice") as client:
            client.submit("A", "buy", 1, 1, client_order_id="mine")
            kill_everything(other)
            with refused(Reason.VENUE_DOWN):
                client.find_order("unknown")
            assert client.cancel("mine").status == "canceled"
