"""What an account held in the past, worked back from the present through its fills."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass
from decimal import Decimal

from exchange.bridges.alpaca.formats import LAST_NS, bound
from exchange.client.asynchronous import AsyncClient
from exchange.client.results import AccountFill
from exchange_protocol.hours import Hours
from exchange_protocol.prices import Amount

PAGE = 1000
TRIES = 5  # to read the present between two fills


@dataclass
class Holdings:
    cash: Decimal
    shares: dict[str, Amount]
    prices: dict[str, Decimal]

    @property
    def equity(self) -> Decimal:
        return self.cash + sum(
            size * self.prices.get(each, 0) for each, size in self.shares.items()
        )


async def all_fills(
    client: AsyncClient, since: int, until: int = LAST_NS, oldest_first: bool = False
) -> AsyncIterator[AccountFill]:
    after = None
    while True:
        page = await client.fills(
            None, bound(since), PAGE, until=bound(until), after=after, oldest_first=oldest_first
        )
        for fill in page:
            yield fill
        if not (after := page.next):
            return


async def holdings_at(client: AsyncClient, times: list[int]) -> list[Holdings]:
    """Just before each of these rising times. The prices are those of fills, for want of better."""
    for _ in range(TRIES):
        latest = await client.fills(limit=1)
        balance, positions = await asyncio.gather(client.balance(), client.positions())
        if latest == await client.fills(limit=1):
            break
    now = Holdings(
        balance.cash,
        defaultdict(int, {symbol: each.quantity for symbol, each in positions.items()}),
        {symbol: each.mark for symbol, each in positions.items() if each.mark},
    )
    found: list[Holdings] = []

    def note_those_after(time_ns: int) -> None:
        while len(found) < len(times) and times[-1 - len(found)] > time_ns:
            held = {symbol: size for symbol, size in now.shares.items() if size}
            found.append(Holdings(now.cash, held, {each: now.prices[each] for each in held}))

    has_begun = False
    async for fill in all_fills(client, times[0]):
        if has_begun := has_begun or fill in latest:
            now.prices.setdefault(fill.symbol, fill.price)
            note_those_after(fill.time_ns)
            bought = fill.quantity if fill.side == "buy" else -fill.quantity
            now.shares[fill.symbol] -= bought
            now.cash += bought * fill.price + fill.fee
            now.prices[fill.symbol] = fill.price
    note_those_after(times[0] - 1)
    return found[::-1]


async def last_close(
    client: AsyncClient, symbol: str, before_ns: int, interval: str
) -> Decimal | None:
    bars = await client.bars(symbol, interval, 1, end=bound(before_ns))
    return bars[0].close if bars else None


class Mornings:
    """What each account held as the day began, which is worked out once a day."""

    def __init__(self, hours: Hours) -> None:
        self._hours = hours
        self._known: dict[str | None, tuple[int, Holdings]] = {}

    def clear(self) -> None:
        self._known.clear()

    async def of(self, client: AsyncClient) -> tuple[int, Holdings]:
        midnight = self._hours.midnight(self._hours.local((await client.clock()).time_ns).date())
        if (known := self._known.get(client.account)) and known[0] == midnight:
            return known
        (held,) = await holdings_at(client, [midnight])
        for symbol, price in held.prices.items():
            held.prices[symbol] = await last_close(client, symbol, midnight, "1d") or price
        self._known[client.account] = midnight, held
        return midnight, held
