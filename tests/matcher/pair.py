"""The compiled matcher and the model side by side. Any difference is an AssertionError."""

from dataclasses import dataclass, fields
from decimal import Decimal

import numpy as np

from exchange.files.config import load_settings
from exchange_protocol.codes import MAX_REFILLS, PARTS, ReportKind
from exchange_protocol.records import COMMAND, EVENT, REPORT
from exchange_protocol.settings import build_directory
from matcher import queries
from matcher.engine import Engine
from matcher.pools import create_book
from matcher.snapshot import restore, take_snapshot
from matcher.tables import account_tables, instrument_table
from tests.matcher.invariants import Observer, check_structure
from tests.model import Model
from tests.model_types import Event, Holding, Limits, Listing, Report, Terms

ACCOUNTS = 8
ORDER_FIELDS = [
    "account", "symbol", "client_order_id", "side", "tif", "stp", "price", "stop_price",
    "display", "remaining", "shown", "filled", "venue_id",
]  # fmt: skip


@dataclass(frozen=True)
class World:
    listings: tuple = (Listing(),)
    terms: tuple = (Terms(),) * 3
    capacity: int = 1000
    buffers: tuple = (8192, 8192)  # records of room for reports and for events
    publishes: bool = True
    most_refills: int = MAX_REFILLS
    prices: tuple = tuple(range(97, 104))  # what generated orders choose from


def _limits(limits, unit):
    return {each.name: getattr(limits, each.name) * unit or None for each in fields(Limits)}


def _create(world):
    """By way of the settings, so that their translation into tables is checked too."""
    instruments = [
        {
            "symbol": f"S{number}",
            "tick": 1,
            "lot": each.lot if each.unit == 1 else each.unit,
            "reference_price": each.reference_price or None,
            "band_percent": Decimal(each.band_ppm) / 10_000 or None,
        }
        for number, each in enumerate(world.listings)
    ]
    accounts = [
        {
            "cash": each.cash,
            "margin": each.margin,
            "short_selling": each.short_selling,
            "name": f"a{number}",
            "stp": each.stp.name,
            "max_open_orders": each.max_open_orders or None,
            "maker_fee_bps": Decimal(each.maker_fee_ppm) / 100,
            "taker_fee_bps": Decimal(each.taker_fee_ppm) / 100,
            "symbols": {
                f"S{symbol}": _limits(each.limits(symbol), listing.unit)
                for symbol, listing in enumerate(world.listings)
            },
        }
        for number, each in enumerate(world.terms)
    ]
    settings = load_settings(
        instruments=instruments,
        accounts=accounts,
        shards=1,
        limits={"accounts": ACCOUNTS, "trailing_stops": world.listings[0].most_trailing},
    )
    directory = build_directory(settings)
    tables = account_tables(settings, directory, [each["name"] for each in accounts])
    book = create_book(world.capacity, instrument_table(settings, directory, 0), *tables)
    book.state["most_refills"] = world.most_refills
    return book


def _same(found, expected, shape, command):
    if found != expected:
        pairs = enumerate(zip([*found, None], [*expected, None], strict=False))
        at, (one, other) = next((at, pair) for at, pair in pairs if pair[0] != pair[1])
        raise AssertionError(
            f"record {at} differs\nmatcher: {one and shape(*one)}\n"
            f"model:   {other and shape(*map(int, other))}\nafter {command}"
        )


def _wide(words):
    return int(words[1]) * 2**64 + int(words[0]) % 2**64


class Pair:
    def __init__(self, world):
        self.world = world
        self.model = Model(world.listings, dict(enumerate(world.terms)), world.capacity)
        self.model.most_accounts, self.model.most_refills = ACCOUNTS, world.most_refills
        self.observer = Observer()
        self._commands, self._expected = [], ([], [])
        self._start(_create(world))

    def _start(self, book):
        book.reports, book.events = map(np.zeros, self.world.buffers, (REPORT, EVENT))
        self.book = book
        self._engine = Engine(self.book, self._take, publishes=self.world.publishes)

    def _take(self, reports, events):
        self._found[0].extend(reports[reports["kind"] != ReportKind.TERMS].tolist())
        self._found[1].extend(events.tolist())

    def send(self, command):
        """The model takes it now, and the matcher with the rest of its batch."""
        self._commands.append(command)
        for expected, records in zip(self._expected, self.model.apply(command), strict=True):
            expected.extend(records)

    def run_matcher(self, commands):
        batch = np.zeros(len(commands), COMMAND)
        for name in COMMAND.names:
            batch[name] = [command.get(name, 0) for command in commands]
        self._found = [], []
        self._engine.drain(batch)
        return self._found

    def compare_output(self):
        (reports, events), context = self.run_matcher(self._commands), self._commands[-8:]
        _same(reports, self._expected[0], Report, context)
        _same(events, self._expected[1] if self.world.publishes else [], Event, context)
        self.observer.watch(*self._expected)
        self._commands, self._expected = [], ([], [])

    def compare_everything(self):
        self.compare_output()
        resting = queries.orders(self.book)[ORDER_FIELDS].tolist()
        for symbol in range(len(self.world.listings)):
            rows = queries.depth(self.book, symbol, 2**31)
            for side, levels in zip(("bid", "ask"), self.model.depth(symbol), strict=True):
                found = rows[[f"{side}_price", f"{side}_quantity", f"{side}_orders"]].tolist()
                assert [level for level in found if level[2]] == levels
        orders = sorted(self.model.orders(), key=lambda each: each.venue_id)
        expected = [tuple(getattr(each, name) for name in ORDER_FIELDS) for each in orders]
        assert sorted(resting) == sorted(expected)
        for account in range(ACCOUNTS):
            rows = queries.own_orders(self.book, account)
            own = rows[rows["side"] != ReportKind.TERMS][ORDER_FIELDS].tolist()
            assert own == [each for each in expected if each[0] == account]
            if self.model.terms[account].cash is not None:
                worth = sum(self.model.worth(each, account) for each in self.model.markets)
                scale = self.book.instruments["scale"][0].item() / self.world.listings[0].unit
                assert _wide(self.book.shares[account].item()[1:]) == worth * scale * 100 * PARTS
            assert self._positions(account) == self.model.positions(account)
        check_structure(self.book)
        self.observer.check(self.book)

    def _positions(self, account):
        money = "cash", "cost", "maker_fees", "taker_fees"
        return {
            row["symbol"]: Holding(
                row["quantity"], row["volume"], *(_wide(row[at]) for at in money)
            )
            for row in queries.positions(self.book, account)
        }

    def restart(self):
        """Go on with a matcher that knows only what a snapshot holds."""
        self.compare_output()
        self._start(restore(take_snapshot(self.book)))
