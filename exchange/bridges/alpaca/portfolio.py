"""An account and its positions, as Alpaca shows them."""

import asyncio
from decimal import Decimal

from exchange.bridges.alpaca import rules
from exchange.bridges.alpaca.formats import Json, named_id, ratio, stamp, text
from exchange.bridges.alpaca.holdings import Mornings, last_close
from exchange.bridges.alpaca.orders import Orders
from exchange.client.results import Order, Position
from exchange_protocol.prices import Amount


async def account(orders: Orders, mornings: Mornings, may_short: bool) -> Json:
    client, chosen = orders.client, orders.store.configuration(orders.account)
    (_, morning), first = await asyncio.gather(
        mornings.of(client), client.orders(limit=1, oldest_first=True)
    )
    balance, positions, clock = await asyncio.gather(
        client.balance(), client.positions(), client.clock()
    )
    values = [each.market_value for each in positions.values()]
    longs = sum(each for each in values if each > 0)
    shorts = sum(each for each in values if each < 0)
    power = max(balance.cash, Decimal(0)) if balance.buying_power is None else balance.buying_power
    equity, name = balance.cash + longs + shorts, named_id("account", orders.account)
    amounts: dict[str, Amount] = {
        "cash": balance.cash,
        "equity": equity,
        "portfolio_value": equity,
        "last_equity": morning.equity,
        "buying_power": power,
        "regt_buying_power": power,
        "daytrading_buying_power": 0,
        "non_marginable_buying_power": ratio(power, balance.margin),
        "multiplier": balance.margin,
        "long_market_value": longs,
        "short_market_value": shorts,
        "position_market_value": longs - shorts,
        "initial_margin": ratio(longs - shorts, balance.margin),
        "maintenance_margin": 0,
        "last_maintenance_margin": 0,
        "sma": 0,
        "accrued_fees": 0,
    }
    return {key: text(each) for key, each in amounts.items()} | {
        "id": name,
        "account_number": orders.account,
        "status": "ACTIVE",
        "currency": "USD",
        "created_at": stamp(first[0].created_ns if first else clock.time_ns),
        "shorting_enabled": may_short and not chosen.no_shorting,
        "trade_suspended_by_user": chosen.suspend_trade,
        "trading_blocked": False,
        "transfers_blocked": False,
        "account_blocked": False,
        "pattern_day_trader": False,
        "daytrade_count": 0,
    }


async def position(orders: Orders, held: Position, live: list[Order], mornings: Mornings) -> Json:
    midnight, morning = await mornings.of(orders.client)
    size, entry, symbol = held.quantity, held.average_price or Decimal(0), held.symbol
    price, sign = held.mark or entry, 1 if size > 0 else -1
    yesterday = await last_close(orders.client, symbol, midnight, "1d") or entry
    carried = sign * min(max(sign * morning.shares.get(symbol, 0), 0), sign * size)
    cost, value = size * entry, size * price
    cost_today = carried * yesterday + (size - carried) * entry
    spoken_for = rules.held_for_orders(size, (each for each in live if each.symbol == symbol))
    amounts = {
        "avg_entry_price": entry,
        "qty": size,
        "qty_available": size - sign * spoken_for,
        "cost_basis": cost,
        "market_value": value,
        "current_price": price,
        "lastday_price": yesterday,
        "change_today": ratio(price - yesterday, yesterday),
        "unrealized_pl": value - cost,
        "unrealized_plpc": ratio(value - cost, cost),
        "unrealized_intraday_pl": value - cost_today,
        "unrealized_intraday_plpc": ratio(value - cost_today, cost_today),
    }
    return {key: text(each) for key, each in amounts.items()} | {
        "asset_id": named_id("asset", symbol),
        "symbol": symbol,
        "exchange": "NASDAQ",
        "asset_class": "us_equity",
        "asset_marginable": True,
        "side": "long" if size > 0 else "short",
    }
