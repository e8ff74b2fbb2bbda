"""A bridge's connection to the gateway on behalf of an account.

It is sent every report of the account, and a native client can cause them far faster than Python
decodes them. So reports stay raw until one is passed on, and only those that bear on the bridge's
own calls are looked at one by one.
"""

import asyncio
from collections.abc import Callable
from typing import Any

import numpy as np

from exchange.client import market
from exchange.client.async_connection import AsyncConnection
from exchange.client.asynchronous import AsyncClient
from exchange.client.calls import OrderCommand
from exchange.client.connector import Connector
from exchange.client.results import Order, Report
from exchange.client.tracker import DONE, KIND, OrderTracker, RawReport, decode_report
from exchange.client.trading import TradingSession
from exchange_protocol.codes import Action, Kind, Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import Directory
from exchange_protocol.records import FRAME, REPORT, codec

FEW_REPORTS = 64  # up to this many cost less to read than to sift
MOST_LISTED = 20_000  # open orders that are decoded at once, while the other users of a bridge wait

_unpack_report = codec(REPORT).unpack_from


class Run:
    """Raw reports with consecutive sequence numbers, which are taken from the front."""

    __slots__ = "_account", "_data", "_directory", "_offset", "epoch", "sequence"

    def __init__(self, session: TradingSession, data: bytes) -> None:
        self.epoch, self.sequence = session.epoch, session.next_report  # of the next to be taken
        self._account, self._directory = session.account, session.tracker.directory
        self._data, self._offset = data, 0

    def __len__(self) -> int:
        return (len(self._data) - self._offset) // FRAME

    def take(self) -> Report | None:
        """None for a mark that only ends a command."""
        raw, sequence = _unpack_report(self._data, self._offset), self.sequence
        self._offset += FRAME
        self.sequence += 1
        if raw[KIND] == DONE:
            return None
        return decode_report(raw, sequence, self._account, self._directory)

    def skip(self, count: int) -> int:
        """Returns how many of them `take` would have given."""
        kinds = np.frombuffer(self._data, REPORT, count, self._offset)["kind"]
        self._offset += count * FRAME
        self.sequence += count
        return int(np.count_nonzero(kinds != DONE))


class _SilentTracker(OrderTracker):
    """It follows orders and announces gaps, but tells of no report: those go on in their runs."""

    def __init__(self, on_gap: Callable[[Report], None]) -> None:
        super().__init__(Directory([]), on_gap)

    def notify(self, raw: RawReport, sequence: int, account: str) -> None:
        pass


class Relay(TradingSession):
    """`listener` gets each run of reports, and a report of type gap when some were missed.

    With a `session_id`, the gateway drops the account's older connection that has the same, so
    nothing that a dead bridge sent can follow this one's SYNC. Other clients' ids are odd.
    """

    def __init__(
        self,
        account: str | None,
        token: str | None,
        listener: Callable[[Run | Report], None] = lambda news: None,
        session_id: int = 0,
        **login: Any,
    ) -> None:
        super().__init__(account, token, **login)
        self.tracker = _SilentTracker(listener)
        self._listener = listener
        self._id = session_id or self._id

    def read_reports(self, data: bytes) -> None:
        first = self.next_report
        self._listener(Run(self, data))
        self.next_report += len(data) // FRAME
        for row in self._rows_of_interest(data):
            self._read_report(_unpack_report(data, row * FRAME), first + row, False)

    def _rows_of_interest(self, data: bytes) -> range | list[int]:
        count, calls, followed = len(data) // FRAME, self._calls, self.tracker.orders
        if not (calls or followed):
            return []
        if count <= max(FEW_REPORTS, len(followed) // 16):
            return range(count)
        # An order that a call is about may come to be followed, and end, within this run.
        ids = [call.subject[1] for call in calls.values() if isinstance(call, OrderCommand)]
        ids += [leg for call in calls.values() for leg in getattr(call, "legs", ())]
        ids += [key[2] for key in followed]
        reports = np.frombuffer(data, REPORT)
        is_answer = np.isin(reports["request"], np.array(list(calls), np.uint64))
        is_followed = np.isin(reports["client_order_id"], np.array(ids, np.uint64))
        return np.flatnonzero(is_answer | is_followed).tolist()


class RelayClient(AsyncClient):
    """Its reports go to the relay's listener, and it takes no batches."""

    def __init__(self, address: str, relay: Relay, timeout: float = 10.0) -> None:
        super().__init__(address, relay.account or None, timeout=timeout)
        self.session = self._trading = relay
        self._connection = AsyncConnection(relay, Connector(address, for_feed=False), timeout)

    async def control(self, action: Action, account: str | None = None) -> int:
        return await self._wait(self._session.control(action, int, account))

    async def reset(self) -> None:
        """Empty the books. The switches end first, so that no delayed order comes afterwards."""
        await self._wait(self._session.control(Action.CLEAR, int))
        await self._wait(self._session.bulk(Kind.RESET, None))
        await self._wait(market.direct(self._session, Action.RESTART))
        await self._wait(self._session.control(Action.CLEAR, int, None, 1))

    async def open_orders(self, symbol: str | None = None) -> list[Order]:
        if (count := (await self.page_of_orders(symbol, 0, 0))[1]) > MOST_LISTED:
            where = f" in {symbol}" if symbol else ""
            raise Rejected(
                Reason.OPEN_ORDER_LIMIT,
                f"the account has {count:,} open orders{where}, and this request reads at most "
                f"{MOST_LISTED:,}: cancel some, as `exchange cancel --all` does",
            )
        return await super().open_orders(symbol)

    async def page_of_orders(
        self, symbol: str | None, skip: int, most: int
    ) -> tuple[list[Order], int]:
        """Some of `open_orders`, and how many there are in all. The rest cost nothing."""
        directory = self._session.tracker.directory
        counts = await self._wait(self._session.order_counts(symbol))
        if symbol is not None:
            number = directory.find(symbol).number
            counts = {number: counts.get(number, 0)}
        pages = []
        for number, count in counts.items():
            if taken := max(0, min(count - skip, most)):
                pages.append(
                    self._session.order_page(directory.by_number[number].symbol, skip, taken)
                )
            skip, most = max(0, skip - count), most - taken
        found = await asyncio.gather(*map(self._wait, pages))
        return [order for page in found for order in page], sum(counts.values())
