"""From settings to the tables that the matcher reads: instruments, accounts and limits."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from exchange_protocol.codes import ID_BITS, SelfTrade
from exchange_protocol.prices import EXACT, Directory
from exchange_protocol.settings import AccountTerms, OrderLimits, Settings
from matcher.book import ACCOUNT, INSTRUMENT, LIMIT
from ringbuf.jit import Array


def _scaled(value: Decimal | None, factor: int) -> int:
    return int(EXACT.multiply(value or 0, factor))


def instrument_table(settings: Settings, directory: Directory, shard: int) -> Array:
    table = np.zeros(len(directory), INSTRUMENT)
    for row, each, described in zip(table, directory, settings.instruments, strict=True):
        row["lot"] = each.lot if each.shard == shard else 0
        row["band_ppm"] = _scaled(described.band_percent, 10_000)
        row["reference_price"] = each.to_ticks(each.reference_price) if each.reference_price else 0
        row["last_order_id"] = each.number << ID_BITS
    return table


def _limit_row(terms: AccountTerms, directory: Directory) -> Array:
    row = np.zeros(len(directory), LIMIT)
    for each in directory:
        own = (terms.symbols or {}).get(each.symbol, OrderLimits())
        value = own.max_order_value or terms.max_order_value
        ticks = min(max(1, int(EXACT.divide_int(value, each.tick))), 2**63 - 1) if value else 0
        quantity = own.max_order_quantity or terms.max_order_quantity or 0
        row[each.number] = quantity, ticks, own.max_position or terms.max_position or 0
    return row


def account_tables(
    settings: Settings, directory: Directory, names: Sequence[str]
) -> tuple[Array, Array]:
    """The accounts, numbered as in `names`, and their limits. Later numbers get the defaults."""
    limit_rows: dict[bytes, int] = {}  # most accounts share theirs

    def describe(terms: AccountTerms) -> tuple[int, ...]:
        limits = limit_rows.setdefault(_limit_row(terms, directory).tobytes(), len(limit_rows))
        fees = _scaled(terms.maker_fee_bps, 100), _scaled(terms.taker_fee_bps, 100)
        return terms.max_open_orders or 0, *fees, limits, SelfTrade[(terms.stp or "none").upper()]

    accounts = np.zeros(settings.limits.accounts, ACCOUNT)
    accounts[:] = describe(settings.account_defaults)
    for account in settings.accounts:
        accounts[names.index(account.name)] = describe(settings.terms(account.name))
    return accounts, np.frombuffer(b"".join(limit_rows), LIMIT).reshape(-1, len(directory))
