"""What must hold after any command, checked on the matcher's own memory."""

from collections import Counter

import numpy as np

from exchange_protocol.codes import MAX_PRICE, EventKind, Phase, ReportFlag, ReportKind, TimeInForce
from exchange_protocol.records import COMMAND
from matcher import queries
from matcher.book import LADDERS, NO_KEY, SPECIAL, STOPS, TRAILING
from matcher.ladder import IS_LEVEL


def _levels_below(book, slot, prefix, shift, flip, nodes):
    """Walk the trie, and yield (key, level slot) in order."""
    node = book.nodes[slot]
    occupied = int(node["occupied"])
    assert occupied, "an empty node"
    assert node["shift"] == shift >= 0
    nodes.append(slot)
    for digit in (digit for digit in range(64) if occupied >> digit & 1):
        child, key = int(node["children"][digit]), prefix << 6 | digit
        if child & IS_LEVEL:
            level = book.levels[child ^ IS_LEVEL]
            whole_key = int(level["price"]) ^ flip
            assert (level["node"], whole_key >> shift) == (slot, key)
            yield whole_key, child ^ IS_LEVEL
        else:
            assert book.nodes[child]["parent"] == slot
            yield from _levels_below(book, child, key, shift - 6, flip, nodes)


def _queue(book, slot):
    level, queue = book.levels[slot], []
    at = level["first"]
    while at:
        assert len(queue) < level["orders"]
        assert not queue or book.orders[at]["previous"] == queue[-1]
        queue.append(int(at))
        at = book.orders[at]["next"]
    assert queue, "an empty level"
    orders = book.orders[queue]
    assert (level["last"], level["orders"]) == (queue[-1], len(queue))
    assert level["shown"] == orders["shown"].sum()
    reserves = (orders["remaining"] - orders["shown"])[orders["display"] > 0].sum()
    assert book.details[slot].item() == (reserves, (orders["tif"] == TimeInForce.DAY).sum(), 0)
    assert (orders["level"] == slot).all()
    assert (np.diff(orders["venue_id"]) > 0).all()
    return queue


def _check_pool(pool, link, first_free, used, taken):
    """Every slot that was ever handed out is either in use or on the free list, once."""
    free = []
    while first_free:
        assert len(free) < used
        free.append(int(first_free))
        first_free = pool[first_free][link]
    assert sorted(free + taken) == list(range(1, used + 1))
    assert used < len(pool)


def check_structure(book):
    state, nodes, levels, live = book.state[0], [], [], []
    for number, (best_key, flip, prefix, shift, root, best, _) in enumerate(book.ladders.tolist()):
        symbol, which = divmod(number, LADDERS)
        found = list(_levels_below(book, root, prefix, shift, flip, nodes)) if root else []
        assert (best_key, best) == (found[0] if found else (NO_KEY, 0))
        for key, slot in found:
            assert 1 <= book.levels[slot]["price"] == key ^ flip <= MAX_PRICE
            queue = _queue(book, slot)
            for order in book.orders[queue]:
                assert order["symbol"] == symbol
                if which < TRAILING:
                    assert order["side"] == which % STOPS
                    assert bool(order["flags"] & ReportFlag.WAITING) == (which >= STOPS)
                assert which >= STOPS or order["price"] == key ^ flip
                assert which >= STOPS or 0 < order["shown"] <= order["remaining"]
            levels.append(slot)
            live += queue
    _check_pool(book.orders, "next", state["free_order"], state["orders_used"], live)
    _check_pool(book.levels, "node", state["free_level"], state["levels_used"], levels)
    _check_pool(book.nodes, "parent", state["free_node"], state["nodes_used"], nodes)
    extras = [
        int(each) for each in book.extra_slots[live][book.orders["flags"][live] & SPECIAL != 0]
    ]
    _check_pool(book.extras, "partner", state["free_extra"], state["extras_used"], extras)
    assert state["expiries"] == np.count_nonzero(book.extras["expire_ns"][extras])
    assert len(live) == state["live"] <= state["capacity"]
    _check_index(book, live)
    for symbol, phase in enumerate(book.instruments["phase"]):
        bid, ask = queries.best_prices(book, symbol)
        assert phase != Phase.OPEN or not ask or bid < ask, "a crossed book"


def _check_index(book, live):
    buckets = book.buckets[: int(book.state[0]["index_mask"]) + 1]
    assert sorted(buckets[buckets != 0]) == sorted(live)
    orders = book.orders[live]
    named = np.zeros(1, COMMAND)
    for order in orders:
        for name in ("account", "symbol", "client_order_id"):
            named[name] = order[name]
        assert queries.order(book, named)["venue_id"].tolist() == [order["venue_id"]]
    owners = np.bincount(orders["account"], minlength=len(book.open_orders))
    assert (owners == book.open_orders).all()


class Observer:
    """Knows only the output, as a client does, and works out from it what must be in the book."""

    def __init__(self):
        self.open = {}  # by account, symbol and client order id
        self.filled = {}
        self.shown = {}  # the feed's book, by venue id
        self.sequences = Counter()
        self.reasons = Counter()

    def watch(self, reports, events):
        for report in reports:
            self.reasons[report.reason] += 1
            if report.kind < ReportKind.REJECTED:
                self._follow(report)
        for event in events:
            if event.kind not in (EventKind.TRADE, EventKind.STATUS, EventKind.RESET):
                self.sequences[event.symbol] += 1
                assert event.sequence == self.sequences[event.symbol]
            if event.kind == EventKind.ADD:
                assert event.order_id not in self.shown
                self.shown[event.order_id] = event.symbol, event.side, event.price, event.quantity
            elif event.kind in (EventKind.EXECUTE, EventKind.REDUCE, EventKind.DELETE):
                *place, quantity = self.shown.pop(event.order_id)
                assert place == [event.symbol, event.side, event.price]
                if quantity != event.quantity:
                    assert event.kind != EventKind.DELETE
                    self.shown[event.order_id] = *place, quantity - event.quantity

    def _follow(self, report):
        """Entered = filled + canceled + open."""
        key = report.account, report.symbol, report.client_order_id
        if report.kind == ReportKind.ACCEPTED:
            assert key not in self.open
            self.open[key], self.filled[key] = report.quantity, 0
        elif report.kind == ReportKind.MODIFIED:
            self.open[key] = report.quantity
        elif report.kind != ReportKind.TRIGGERED:
            self.open[key] -= report.quantity
            self.filled[key] += report.quantity * (report.kind == ReportKind.FILL)
        assert (report.remaining, report.filled) == (self.open[key], self.filled[key])
        if not report.remaining:
            del self.open[key], self.filled[key]

    def check(self, book):
        rows = queries.orders(book)
        names = rows[["account", "symbol", "client_order_id"]].tolist()
        assert dict(zip(names, rows["remaining"].tolist(), strict=True)) == self.open
        rows = rows[rows["shown"] > 0]
        shown = rows[["symbol", "side", "price", "shown"]].tolist()
        assert dict(zip(rows["venue_id"].tolist(), shown, strict=True)) == self.shown
