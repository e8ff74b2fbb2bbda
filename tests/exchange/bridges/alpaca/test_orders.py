"""Orders, through alpaca-py's typed models."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from exchange.client.relay import MOST_LISTED
from tests.exchange.bridges.alpaca.support import (
    again,
    exits,
    http,
    listed,
    order,
    refused,
    replace,
    trade_updates,
)
from tests.support import orders, run

HOUR = 3600


def ids(found):
    return [each.id for each in found]


def test_a_market_order_is_the_venues_own(alpaca, venue):
    placed = order(alpaca, "buy", 20, client_order_id="first é")
    assert (placed.status, placed.filled_qty, placed.type) == ("pending_new", "0", "market")
    done = alpaca.trading.get_order_by_client_id("first é")
    assert (done.id, done.status, done.filled_avg_price) == (placed.id, "filled", "100.5")
    assert done.filled_at == done.created_at == placed.created_at
    with venue.client("alpaca") as native:
        assert native.find_order("first é").filled == 20
        resting = native.submit("AAPL", "sell", 5, 120, take_profit=110)
    (shown,) = listed(alpaca, nested=True)
    assert (shown.limit_price, shown.order_class, len(shown.legs)) == ("120", "oto", 1)
    assert alpaca.trading.get_order_by_client_id(shown.client_order_id) == shown
    alpaca.trading.cancel_order_by_id(shown.id)
    with venue.client("alpaca") as native:
        assert native.find_order(resting).status == "canceled"
    with refused(422, "client_order_id must be unique"):
        order(alpaca, "buy", 1, client_order_id="first é")


@pytest.mark.parametrize(
    ("terms", "kind", "status", "filled"),
    [
        ({"limit_price": 100}, "limit", "partially_filled", "10"),
        ({"limit_price": 90, "extended_hours": True}, "limit", "new", "0"),
        ({"limit_price": 100, "time_in_force": "ioc"}, "limit", "canceled", "10"),
        ({"limit_price": 100, "time_in_force": "fok"}, "limit", "canceled", "0"),
        ({"time_in_force": "cls"}, "market", "new", "0"),
        ({"limit_price": 100, "time_in_force": "opg"}, "limit", "new", "0"),
        ({"stop_price": 105, "time_in_force": "gtc"}, "stop", "new", "0"),
        ({"stop_price": 105, "limit_price": 106}, "stop_limit", "new", "0"),
    ],
)
def test_every_type_and_time_in_force(alpaca, terms, kind, status, filled):
    found = again(alpaca, order(alpaca, "buy", 20, **terms))
    assert (found.type, found.status, found.filled_qty, found.qty) == (kind, status, filled, "20")
    assert found.time_in_force == terms.get("time_in_force", "day")
    assert found.extended_hours == ("extended_hours" in terms)


@pytest.mark.parametrize("trail", ["trail_price", "trail_percent"])
def test_a_trailing_stop_follows_is_replaced_and_fires(alpaca, venue, trail):
    order(alpaca, "buy", 10)
    placed = order(alpaca, "sell", 10, **{trail: 2})
    assert (placed.type, placed.hwm, placed.stop_price) == ("trailing_stop", "100", "98")
    venue.move_price("AAPL", 110, gap=True)
    assert again(alpaca, placed).hwm == "110"
    wider = replace(alpaca, placed, trail=10)
    assert (getattr(wider, trail), wider.hwm) == ("10", "110")
    venue.move_price("AAPL", 95, gap=True)
    done = again(alpaca, wider)
    assert (done.status, done.type, done.filled_avg_price) == ("filled", "trailing_stop", "95")


def test_notional_and_fractions(alpaca):
    placed = again(alpaca, order(alpaca, "buy", None, symbol="MSFT", notional=1050.50))
    assert (placed.notional, placed.qty, placed.filled_qty) == ("1050.5", None, "10.5")
    assert order(alpaca, "sell", 0.123456789, symbol="MSFT").qty == "0.123"
    assert alpaca.trading.get_open_position("MSFT").qty == "10.377"
    for terms in ({"qty": 0.5}, {"qty": None, "notional": 50}):
        with refused(403, "is not fractionable"):
            order(alpaca, "buy", **terms)
    with refused(422, "must be DAY orders"):
        order(alpaca, "buy", 0.5, symbol="MSFT", time_in_force="gtc")
    alpaca.trading.close_position("MSFT")
    with refused(422, "cannot be sold short"):
        order(alpaca, "sell", 0.5, symbol="MSFT")


def test_the_whole_life_of_a_bracket(alpaca, venue):
    with trade_updates(alpaca) as updates, venue.client("other") as other:
        entry = order(alpaca, "buy", 15, 100, **exits(110, 95))
        take, stop = entry.legs
        names = {entry.id: "entry", take.id: "take", stop.id: "stop"}

        def heard(count):
            return [
                (names[each.order.id], each.event, each.position_qty)
                for each in updates.take(count)
            ]

        assert [(each.status, each.type, each.side, each.order_class) for each in entry.legs] == [
            ("held", "limit", "sell", "bracket"),
            ("held", "stop", "sell", "bracket"),
        ]
        assert heard(5) == [
            ("entry", "pending_new", None),
            ("entry", "new", None),
            ("take", "held", None),
            ("stop", "held", None),
            ("entry", "partial_fill", 10),
        ]
        assert (len(listed(alpaca)), ids(listed(alpaca, nested=True))) == (3, [entry.id])
        other.submit("AAPL", "sell", 5, 100)
        assert heard(3) == [("entry", "fill", 15), ("stop", "new", None), ("take", "new", None)]
        assert alpaca.trading.get_open_position("AAPL").qty_available == "0"
        venue.set_book("AAPL", bids=[(99, 1000)])
        other.submit("AAPL", "buy", 4, 110)
        assert heard(1) == [("take", "partial_fill", 11)]
        tighter = replace(alpaca, stop, stop_price=97)
        names[tighter.id] = "tighter"
        assert heard(2) == [("stop", "replaced", None), ("tighter", "new", None)]
        venue.move_price("AAPL", 96, gap=True)
        assert heard(2) == [("take", "canceled", None), ("tighter", "fill", 0)]
    legs = again(alpaca, entry).legs
    assert [(each.id, each.status, each.filled_qty) for each in legs] == [
        (take.id, "canceled", "4"),
        (tighter.id, "filled", "11"),
    ]


def test_canceling_a_held_leg_cancels_its_group(alpaca):
    entry = order(alpaca, "buy", 5, 98, **exits(110, 95))
    alpaca.trading.cancel_order_by_id(entry.legs[1].id)
    assert [each.status for each in listed(alpaca, status="all")] == ["canceled"] * 3


@pytest.mark.parametrize(("tif", "status"), [("day", "expired"), ("gtc", "new")])
def test_exits_last_as_long_as_their_entry_would(alpaca, venue, tif, status):
    entry = order(alpaca, "buy", 5, time_in_force=tif, **exits(110, 95))
    venue.advance(7 * HOUR)
    legs = again(alpaca, entry).legs
    assert [(each.status, each.time_in_force) for each in legs] == [(status, tif)] * 2


def test_oco_and_oto(alpaca, venue):
    with refused(422, "oco orders must be exit orders"):
        order(alpaca, "sell", 5, **exits(110, 95, "oco"))
    order(alpaca, "buy", 5)
    pair = order(alpaca, "sell", 5, **exits(110, 95, "oco"))
    assert (pair.limit_price, [each.stop_price for each in pair.legs]) == ("110", ["95"])
    venue.move_price("AAPL", 110, gap=True)
    pair = again(alpaca, pair)
    assert (pair.order_class, pair.status, pair.legs[0].status) == ("oco", "filled", "canceled")
    (leg,) = order(alpaca, "buy", 5, **exits(None, 105, "oto")).legs
    assert (again(alpaca, leg).status, again(alpaca, leg).order_class) == ("new", "oto")


def test_a_replace_makes_a_new_order_that_keeps_the_fills(alpaca, venue):
    first = order(alpaca, "buy", 20, 100, client_order_id="one")
    venue.advance(1)
    second = replace(alpaca, first, qty=30, limit_price=99.5, client_order_id="two")
    assert (second.replaces, second.qty, second.filled_qty) == (first.id, "30", "10")
    old = alpaca.trading.get_order_by_client_id("one")
    assert (old.status, old.replaced_by, old.limit_price, old.qty) == (
        "replaced",
        second.id,
        "100",
        "20",
    )
    assert alpaca.trading.get_order_by_client_id("two").id == second.id
    assert ids(listed(alpaca)) == ids(listed(alpaca, after=first.submitted_at)) == [second.id]
    assert ids(listed(alpaca, status="closed")) == [first.id]
    for target, changes, words in (
        (first, {"qty": 40}, "order already replaced"),
        (second, {"qty": 30}, "order parameters are not changed"),
        (second, {"qty": 10}, "qty must be > filled_qty"),
        (second, {"qty": 40, "client_order_id": "one"}, "must be unique"),
        (second, {"time_in_force": "gtc"}, "cannot change time_in_force"),
    ):
        with refused(422, words):
            replace(alpaca, target, **changes)
    with refused(422, "must be unique"):
        order(alpaca, "buy", 1, client_order_id="two")
    third = replace(alpaca, second, limit_price=101)
    assert (again(alpaca, third).status, again(alpaca, third).filled_qty) == ("filled", "30")
    fills = http(venue, "GET", "/v2/account/activities").json()
    assert [each["order_id"] for each in fills] == [str(third.id), str(first.id)]


def test_a_long_chain_is_listed_a_page_at_a_time(alpaca, venue):
    chain = [order(alpaca, "buy", 1, 80)]
    for price in range(81, 87):
        chain.append(replace(alpaca, chain[-1], limit_price=price))
    assert ids(listed(alpaca, status="closed", limit=2)) == ids(chain[5:3:-1])
    assert ids(listed(alpaca, status="all", limit=2, direction="asc")) == ids(chain[:2])
    rows = http(venue, "GET", f"/v2/orders?status=all&limit=2&before_order_id={chain[3].id}").json()
    assert [each["limit_price"] for each in rows] == ["82", "81"]


def test_a_replace_that_races_a_fill_trades_once(alpaca, venue):
    venue.set_book("AAPL")
    with (
        trade_updates(alpaca) as updates,
        venue.client("other") as other,
        ThreadPoolExecutor() as pool,
    ):
        for turn in range(8):
            placed = order(alpaca, "buy", 1, 100)
            path = f"/v2/orders/{placed.id}"
            patch = pool.submit(http, venue, "PATCH", path, json={"limit_price": "100.01"})
            for _ in range(turn):  # so that the fill comes at each stage of the replace
                other.sync()
            other.submit("AAPL", "sell", 1)
            answer = patch.result()
            if answer.ok:
                events, last = ["replaced", "new", "fill"], answer.json()["id"]
            else:
                assert (answer.status_code, answer.json()["message"]) == (422, "order is not open")
                events, last = ["fill"], str(placed.id)
            heard = updates.take(2 + len(events))[2:]
            assert [each.event for each in heard] == events
            assert (str(heard[-1].order.id), heard[-1].position_qty) == (last, turn + 1)
            assert alpaca.trading.get_order_by_id(last).status == "filled"


def test_cancels(alpaca):
    filled, resting = order(alpaca, "buy", 1), order(alpaca, "buy", 1, 90)
    for _ in range(2):
        alpaca.trading.cancel_order_by_id(resting.id)
    assert again(alpaca, resting).canceled_at
    with refused(422, 'already in "filled" state'):
        alpaca.trading.cancel_order_by_id(filled.id)
    with refused(404, "order not found"):
        alpaca.trading.cancel_order_by_id(uuid.uuid4())
    with refused(404, "order not found"):
        alpaca.trading.get_order_by_client_id("never")
    order(alpaca, "buy", 1, 90, **exits(110, 80))
    assert [each.status for each in alpaca.trading.cancel_orders()] == [200] * 3
    assert listed(alpaca) == []


def test_listing(alpaca, venue):
    placed = []
    for number in range(6):
        placed.append(
            order(alpaca, "buy", 1, 90 if number % 2 else None, ("AAPL", "MSFT")[number // 3])
        )
        venue.advance(number % 2)
    times, all_ids = [each.submitted_at for each in placed], ids(placed)
    assert ids(listed(alpaca)) == all_ids[::-2]
    assert ids(listed(alpaca, status="closed", direction="asc", limit=2)) == all_ids[:4:2]
    assert ids(listed(alpaca, status="all", symbols=["MSFT"])) == all_ids[:2:-1]
    assert ids(listed(alpaca, status="all", after=times[1], until=times[4])) == all_ids[3:1:-1]
    assert listed(alpaca, status="all", side="sell") == []
    assert listed(alpaca, status="all", until=times[0] - timedelta(days=30_000)) == []
    for anchor, expected in (
        ("before_order_id", all_ids[2:0:-1]),
        ("after_order_id", all_ids[:3:-1]),
    ):
        rows = http(venue, "GET", f"/v2/orders?status=all&limit=2&{anchor}={all_ids[3]}").json()
        assert [uuid.UUID(each["id"]) for each in rows] == expected


def test_alpacas_own_refusals_hold_on_this_interface_alone(alpaca, venue):
    bid = order(alpaca, "buy", 5, 98)
    with refused(403, "cannot open a short sell while a long buy order is open"):
        order(alpaca, "sell", 1, 120)
    order(alpaca, "buy", 10)
    for price in (None, 98):
        with refused(403, "potential wash trade detected") as body:
            order(alpaca, "sell", 1, price)
        assert body["existing_order_id"] == str(bid.id)
    offer = order(alpaca, "sell", 6, 120)
    with refused(403, "insufficient qty available for order") as body:
        order(alpaca, "sell", 5, 121)
    assert (body["available"], body["existing_qty"], body["held_for_orders"]) == ("4", "10", "6")
    with refused(403, "insufficient qty"):
        replace(alpaca, offer, qty=11)
    with refused(403, "potential wash trade"):
        replace(alpaca, offer, limit_price=98)
    with refused(403, "insufficient buying power") as body:
        order(alpaca, "buy", 2000, 90)
    assert (body["cost_basis"], body["buying_power"]) == ("180000", "98510")
    with refused(422, "stop_loss.stop_price must be <= base_price - 0.01"):
        order(alpaca, "buy", 1, 90, **exits(110, 90))
    with venue.client("alpaca") as native:
        assert native.submit("AAPL", "sell", 50, 121).status == "open"


def test_orders_sent_at_once_cannot_share_the_same_shares(alpaca, venue):
    order(alpaca, "buy", 10)
    body = {"symbol": "AAPL", "side": "sell", "qty": 10, "type": "market", "time_in_force": "day"}
    body["position_intent"] = "sell_to_close"
    with ThreadPoolExecutor() as pool:
        answers = pool.map(lambda _: http(venue, "POST", "/v2/orders", json=body), range(4))
        assert sorted(each.status_code for each in answers) == [200, 422, 422, 422]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"symbol": "NOPE"}, 'asset "NOPE" not found: the venue lists AAPL'),
        ({"symbol": "BTC/USD"}, "no options, crypto or news"),
        ({"symbol": "AAPL240119C00100000"}, "no options, crypto or news"),
        ({"order_class": "mleg"}, "not supported"),
        ({"limit_price": "90.001"}, "sub-penny increment"),
        ({"limit_price": None}, "limit orders require limit_price"),
        ({"limit_price": "1e50"}, "above the highest"),
        ({"type": "market"}, "market orders require no limit_price"),
        ({"qty": "NaN"}, "qty must be > 0"),
        ({"qty": -1}, "qty must be > 0"),
        ({"qty": 1e30}, "qty must be"),
        ({"notional": 5}, "only one"),
        ({"side": None}, "side is required"),
        ({"time_in_force": "gtd"}, "time_in_force"),
        ({"client_order_id": "é" * 100}, "client_order_id"),
        ({"order_class": "bracket"}, "require take_profit"),
        (exits(80, 85), "take_profit.limit_price must be >"),
    ],
)
def test_a_bad_order_is_refused_with_its_cause(_scheduled_venue, changes, words):
    body = {"symbol": "AAPL", "side": "buy", "qty": "1", "type": "limit", "time_in_force": "day"}
    answer = http(
        _scheduled_venue, "POST", "/v2/orders", json={**body, "limit_price": 90, **changes}
    )
    assert (answer.status_code, words in answer.json()["message"]) == (422, True), answer.text


def test_orders_sent_while_closed_wait_for_the_open(alpaca, venue):
    day_order = order(alpaca, "buy", 1, 90)
    venue.advance(7 * HOUR)
    assert again(alpaca, day_order).expired_at
    with trade_updates(alpaca) as updates:
        waiting = order(alpaca, "buy", None, symbol="MSFT", notional=500, client_order_id="early")
        dropped = order(alpaca, "buy", 5, 90, **exits(110, 80))
        assert (waiting.status, again(alpaca, dropped.legs[0]).status) == ("accepted", "held")
        assert ids(listed(alpaca, nested=True)) == [dropped.id, waiting.id]
        with refused(422, "must be unique"):
            order(alpaca, "buy", 1, client_order_id="early")
        with refused(422, "accepted status"):
            replace(alpaca, dropped, qty=6)
        with refused(422, "during market hours"):
            order(alpaca, "buy", 1, time_in_force="ioc")
        with refused(403, "insufficient buying power"):
            order(alpaca, "buy", 5000)
        alpaca.trading.cancel_order_by_id(dropped.id)
        events = [each.event for each in updates.take(7)]
        assert events == ["accepted", "accepted", "held", "held", *["canceled"] * 3]
        venue.advance(17 * HOUR)
        *_, fill = updates.take(3)
        assert (fill.event, fill.order.id, fill.qty) == ("fill", waiting.id, 5)
        done = again(alpaca, waiting)
        assert waiting.created_at == done.created_at < done.submitted_at
    assert alpaca.trading.get_order_by_client_id("early").status == "filled"
    assert (again(alpaca, dropped).status, listed(alpaca)) == ("canceled", [])


def test_a_waiting_order_that_the_open_refuses_is_rejected(alpaca, venue):
    with venue.client("admin") as admin:
        admin.set_phase("AAPL", "halt")
        first, second = order(alpaca, "buy", 900, 90), order(alpaca, "buy", 900, 90)
        admin.set_phase("AAPL", "open")
    assert (again(alpaca, first).status, again(alpaca, second).status) == ("new", "rejected")


@pytest.mark.parametrize(("phase", "asks"), [("auction", [(100, 10)]), ("open", [])])
def test_a_market_order_that_must_wait_on_holds_up_no_limit_order(alpaca, venue, phase, asks):
    venue.set_book("AAPL", asks=asks)
    with venue.client("admin") as admin:
        admin.set_phase("AAPL", "halt")
        placed = order(alpaca, "buy", 1), order(alpaca, "buy", 1, 90)
        admin.set_phase("AAPL", phase)
        assert [again(alpaca, each).status for each in placed] == ["accepted", "new"]
        admin.submit("AAPL", "sell", 1, 100)
        admin.set_phase("AAPL", "open")
    assert again(alpaca, placed[0]).status == "filled"


def test_the_test_switches_apply(alpaca, venue):
    venue.refuse_next("alpaca")
    with refused(403, "told to refuse"):
        order(alpaca, "buy", 1, client_order_id="again")
    assert order(alpaca, "buy", 1, client_order_id="again").status == "pending_new"


def test_an_account_with_too_many_orders_to_read_is_refused_and_told_how_to_mend_it(alpaca, venue):
    with venue.client("alpaca") as native:
        native.process(orders(MOST_LISTED + 1, price=1))
    with refused(403, "has 20,001 open orders in AAPL, and this request reads at most 20,000"):
        order(alpaca, "buy", 1)
    with refused(403, "exchange cancel --all"):
        alpaca.trading.get_all_positions()
    assert order(alpaca, "buy", 1, symbol="MSFT").symbol == "MSFT"
    run("cancel", "--all", "--account", "alpaca", venue=venue)
    assert order(alpaca, "buy", 1).symbol == "AAPL"
