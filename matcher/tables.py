"""From settings to the tables that the matcher reads: instruments, accounts and limits."""

from collections.abc import Container, Sequence
from decimal import Decimal

import numpy as np

from exchange_protocol.codes import ID_BITS, SelfTrade
from exchange_protocol.money import NO_CASH, Purse
from exchange_protocol.prices import EXACT, Amount, Directory
from exchange_protocol.settings import AccountTerms, OrderLimits, Settings
from matcher.book import ACCOUNT, INSTRUMENT, LIMIT
from ringbuf.jit import Array


def _scaled(value: Decimal | None, factor: int) -> int:
    return int(EXACT.multiply(value or 0, factor))


def _steps(limit: Decimal | None, step: Amount) -> int:
    return min(max(1, int(EXACT.divide_int(limit, step))), 2**63 - 1) if limit else 0


def instrument_table(settings: Settings, directory: Directory, shard: int) -> Array:
    table = np.zeros(len(directory), INSTRUMENT)
    for row, each, described in zip(table, directory, settings.instruments, strict=True):
        row["lot"] = each.lot_units if each.shard == shard else 0
        row["band_ppm"] = _scaled(described.band_percent, 10_000)
        row["reference_price"] = each.to_ticks(each.reference_price) if each.reference_price else 0
        row["last_order_id"] = each.number << ID_BITS
    table["scale"], table["most_trailing"] = Purse(directory).scales, settings.limits.trailing_stops
    return table


def _limit_row(terms: AccountTerms, directory: Directory) -> Array:
    row = np.zeros(len(directory), LIMIT)
    for each in directory:
        own = (terms.symbols or {}).get(each.symbol, OrderLimits())
        row[each.number] = (
            _steps(own.max_order_quantity or terms.max_order_quantity, each.unit),
            _steps(
                own.max_order_value or terms.max_order_value, EXACT.multiply(each.tick, each.unit)
            ),
            _steps(own.max_position or terms.max_position, each.unit),
        )
    return row


def account_tables(
    settings: Settings, directory: Directory, names: Sequence[str], granted: Container[str] = ()
) -> tuple[Array, Array]:
    """The accounts, numbered as in `names`, and their limits. Later numbers get the defaults."""
    limit_rows: dict[bytes, int] = {}  # most accounts share theirs
    purse, own = Purse(directory), {each.name for each in settings.accounts}

    def describe(row: Array, terms: AccountTerms) -> None:
        row["limits"] = limit_rows.setdefault(
            _limit_row(terms, directory).tobytes(), len(limit_rows)
        )
        row["maker_fee_ppm"] = _scaled(terms.maker_fee_bps, 100)
        row["taker_fee_ppm"] = _scaled(terms.taker_fee_bps, 100)
        row["max_open_orders"] = terms.max_open_orders or 0
        row["stp"] = SelfTrade[(terms.stp or "none").upper()]
        row["long_only"] = terms.short_selling is False

    def fund(row: Array, terms: AccountTerms, is_granted: bool) -> None:
        cash, row["margin"], row["funds"] = purse.capital(terms, is_granted)
        row["has_cash"] = cash != NO_CASH

    accounts = np.zeros(settings.limits.accounts, ACCOUNT)
    describe(accounts, settings.account_defaults)
    fund(accounts, settings.account_defaults, False)
    for number, name in enumerate(names):
        row, terms = accounts[number : number + 1], settings.terms(name)
        fund(row, terms, name in granted)
        if name in own:
            describe(row, terms)
    return accounts, np.frombuffer(b"".join(limit_rows), LIMIT).reshape(-1, len(directory))
