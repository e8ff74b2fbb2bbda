"""A session's MarketDataRequests. Depth is conflated for a slow client; trades are not."""

import functools
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from exchange.bridges.fix.feeds import Feeds
from exchange.bridges.fix.messages import Field, Message, Route, timestamp
from exchange.bridges.fix.orders import listed_form
from exchange.bridges.fix.session import Session
from exchange.bridges.fix.tags import MsgType, Tag
from exchange.bridges.fix.venue_client import VenueClient
from exchange.client.asynchronous import AsyncClient
from exchange.client.events import DepthUpdate, Event, Gap, Trade
from exchange.client.results import Depth, Level
from exchange_protocol.errors import Rejected
from exchange_protocol.settings import Settings

MAX_WATCHES = 1024  # symbols, summed over a session's subscriptions
MAX_UNSENT_TRADES = 65_536  # of a session
MAX_SNAPSHOT_LEVELS = 1000
TRADES_PER_MESSAGE = 50

SNAPSHOT, SUBSCRIBE, UNSUBSCRIBE = "0", "1", "2"
BID, OFFER, TRADE = "0", "1", "2"
NEW, CHANGE, DELETE = 0, 1, 2
# MDReqRejReason
UNKNOWN_SYMBOL, DUPLICATE_ID, BANDWIDTH = 0, 1, 2
BAD_REQUEST_TYPE, BAD_UPDATE_TYPE, NOT_AGGREGATED, BAD_ENTRY_TYPE = 4, 6, 7, 8

Entry = list[Field]
_Snapshot = tuple[Depth, Trade | None]


class _Refused(Exception):
    """With an MDReqRejReason, or None, and a text."""


class _Wanted(NamedTuple):
    id: str
    types: frozenset[str]
    levels: int
    is_incremental: bool
    route: Route

    def sides(self, depth: Depth | DepthUpdate) -> dict[str, list[Level]]:
        both = (BID, depth.bids), (OFFER, depth.asks)
        return {side: levels[: self.levels] for side, levels in both if side in self.types}


def _level(side: str, level: Level, symbol: str | None = None) -> Entry:
    return [
        (Tag.MDEntryType, side),
        (Tag.Symbol, symbol),
        (Tag.MDEntryPx, level.price),
        (Tag.MDEntrySize, level.quantity or None),
        (Tag.NumberOfOrders, level.orders or None),
    ]


def _trade(trade: Trade, symbol: str | None = None) -> Entry:
    date, time = timestamp(trade.time_ns / 1e9).split("-")
    entry = _level(TRADE, Level(trade.price, trade.quantity, 0), symbol)
    return [*entry, (Tag.MDEntryDate, date), (Tag.MDEntryTime, time)]


def _changes(side: str, old: list[Level], new: list[Level], symbol: str) -> Iterator[Entry]:
    before, after = ({level.price: level for level in levels} for levels in (old, new))
    for price in before:
        if price not in after:
            yield [(Tag.MDUpdateAction, DELETE), *_level(side, Level(price, 0, 0), symbol)]
    for price, level in after.items():
        if level != before.get(price):
            action = CHANGE if price in before else NEW
            yield [(Tag.MDUpdateAction, action), *_level(side, level, symbol)]


class _Watch:
    """One symbol of one subscription: what has come from the feed, and what the client has."""

    def __init__(self, market: "MarketDataHandler", wanted: _Wanted, symbol: str) -> None:
        self.wanted = wanted
        self.symbol = symbol
        self.opening: DepthUpdate | None = None
        self.depth: DepthUpdate | None = None  # the latest, until it is sent
        self.before_depth = 0  # of the unsent trades, those that it includes
        self.last_trade: Trade | None = None
        self.trades: deque[Trade] = deque()
        self.shown: dict[str, list[Level]] | None = None
        self.failure: _Refused | None = None
        self._market_data = market

    def offer(self, event: Event) -> None:
        if isinstance(event, DepthUpdate):
            self.opening = self.opening or event
            self.depth, self.before_depth = event, len(self.trades)
        elif TRADE not in self.wanted.types or self.failure:
            return
        elif isinstance(event, Gap) or self._market_data.unsent_trades >= MAX_UNSENT_TRADES:
            self.failure = _Refused(BANDWIDTH, "trades were missed: subscribe again")
        elif isinstance(event, Trade) and not self.opening:
            self.last_trade = event
        elif isinstance(event, Trade):
            self.trades.append(event)
            self._market_data.unsent_trades += 1
        self._market_data.notice(self)

    def fail(self, why: str) -> None:
        self.failure = _Refused(None, why)
        self._market_data.notice(self)


class MarketDataHandler:
    def __init__(
        self,
        session: Session,
        venue_client: VenueClient,
        feeds: Feeds,
        settings: Settings,
        wake: Callable[[], None],
    ) -> None:
        self.unsent_trades = 0
        self._session = session
        self._venue_client = venue_client
        self._feeds = feeds
        self._settings = settings
        self._wake = wake
        self._subscriptions: dict[str, list[_Watch]] = {}
        self._due: dict[_Watch, None] = {}  # in order of arrival

    def request(self, message: Message) -> None:
        request_id = message.text(Tag.MDReqID)
        try:
            self._serve(message, request_id)
        except _Refused as refusal:
            self._reject(request_id, refusal)

    def notice(self, watch: _Watch) -> None:
        self._due[watch] = None
        self._wake()

    def step(self) -> bool:
        """Send one update. False if none was due."""
        if not self._due:
            return False
        watch = next(iter(self._due))
        del self._due[watch]
        if watch.failure:
            self._end(watch.wanted.id)
            self._reject(watch.wanted.id, watch.failure, watch.wanted.route)
        elif watch.opening:
            self._update(watch, watch.opening)
            if watch.trades or watch.depth:
                self._due[watch] = None
        return True

    def close(self) -> None:
        for request_id in list(self._subscriptions):
            self._end(request_id)

    def _serve(self, message: Message, request_id: str) -> None:
        action = message.text(Tag.SubscriptionRequestType)
        if action == UNSUBSCRIBE:
            if request_id not in self._subscriptions:
                raise _Refused(None, "no subscription has that MDReqID")
            self._end(request_id)
            return
        wanted = self._read_wanted(message, request_id, action)
        symbols = dict.fromkeys(map(listed_form, message.group(Tag.NoRelatedSym, Tag.Symbol)))
        for symbol in sorted(symbols.keys() - self._venue_client.instruments.keys()):
            raise _Refused(UNKNOWN_SYMBOL, f"the venue does not list {symbol!a}")
        if request_id in self._subscriptions:
            raise _Refused(DUPLICATE_ID, "a subscription already has that MDReqID")
        if action == SNAPSHOT:
            for symbol in symbols:
                ask = functools.partial(self._look_up, wanted, symbol)
                self._venue_client.call(ask, functools.partial(self._snapshot, wanted, symbol))
            return
        if sum(map(len, self._subscriptions.values())) + len(symbols) > MAX_WATCHES:
            raise _Refused(BANDWIDTH, f"a session can subscribe to {MAX_WATCHES:,} symbols in all")
        self._subscriptions[request_id] = [_Watch(self, wanted, symbol) for symbol in symbols]
        for watch in self._subscriptions[request_id]:
            self._feeds.add(watch.symbol, watch)

    def _read_wanted(self, message: Message, request_id: str, action: str) -> _Wanted:
        levels = message.whole(Tag.MarketDepth) or self._settings.depth_levels
        types = frozenset(message.group(Tag.NoMDEntryTypes, Tag.MDEntryType))
        update_type = message.optional(Tag.MDUpdateType) or "0"
        if action not in (SNAPSHOT, SUBSCRIBE):
            raise _Refused(BAD_REQUEST_TYPE, "SubscriptionRequestType takes 0, 1 or 2")
        if update_type not in ("0", "1"):
            raise _Refused(BAD_UPDATE_TYPE, "MDUpdateType takes 0 (full) or 1 (incremental)")
        if message.optional(Tag.AggregatedBook) == "N":
            raise _Refused(NOT_AGGREGATED, "the book comes by price level, not order by order")
        if not types & {BID, OFFER, TRADE}:
            raise _Refused(BAD_ENTRY_TYPE, "MDEntryType takes 0 (bid), 1 (offer) or 2 (trade)")
        levels = min(levels, MAX_SNAPSHOT_LEVELS)
        return _Wanted(request_id, types, levels, update_type == "1", self._session.route)

    async def _look_up(self, wanted: _Wanted, symbol: str, client: AsyncClient) -> _Snapshot:
        depth = await client.depth(symbol, wanted.levels)
        return depth, await self._feeds.last_trade(symbol) if TRADE in wanted.types else None

    def _snapshot(self, wanted: _Wanted, symbol: str, found: _Snapshot | Rejected) -> None:
        if isinstance(found, Rejected):
            self._reject(wanted.id, _Refused(None, str(found)), wanted.route)
        else:
            depth, last_trade = found
            self._send_whole(
                wanted, symbol, wanted.sides(depth), [last_trade] if last_trade else []
            )

    def _update(self, watch: _Watch, opening: DepthUpdate) -> None:
        """A depth goes after all the trades that it includes, and before any other."""
        wanted, symbol, shown = watch.wanted, watch.symbol, watch.shown
        if shown is None:
            watch.shown = wanted.sides(opening)
            last = [watch.last_trade] if watch.last_trade and TRADE in wanted.types else []
            self._send_whole(wanted, symbol, watch.shown, last)
            return
        count = min(watch.before_depth if watch.depth else len(watch.trades), TRADES_PER_MESSAGE)
        trades = [watch.trades.popleft() for _ in range(count)]
        self.unsent_trades -= count
        sides, watch.before_depth = shown, max(0, watch.before_depth - count)
        if watch.depth and not watch.before_depth:
            watch.shown = sides = wanted.sides(watch.depth)
            watch.depth = None
        if sides == shown and not trades:
            return
        if not wanted.is_incremental:
            self._send_whole(wanted, symbol, sides, trades)
            return
        entries: list[Entry] = [[(Tag.MDUpdateAction, NEW), *_trade(t, symbol)] for t in trades]
        for side, levels in sides.items():
            entries += _changes(side, shown[side], levels, symbol)
        self._send(MsgType.MarketDataIncrementalRefresh, wanted, None, entries)

    def _send_whole(
        self, wanted: _Wanted, symbol: str, sides: dict[str, list[Level]], trades: list[Trade]
    ) -> None:
        entries = [_level(side, level) for side, levels in sides.items() for level in levels]
        entries += map(_trade, trades)
        self._send(MsgType.MarketDataSnapshotFullRefresh, wanted, symbol, entries)

    def _send(
        self, kind: MsgType, wanted: _Wanted, symbol: str | None, entries: list[Entry]
    ) -> None:
        head: Entry = [(Tag.MDReqID, wanted.id), (Tag.Symbol, symbol)]
        head.append((Tag.NoMDEntries, len(entries)))
        self._session.send(
            kind, [field for entry in (head, *entries) for field in entry], wanted.route
        )

    def _reject(self, request_id: str, refusal: _Refused, route: Route | None = None) -> None:
        tags = Tag.MDReqID, Tag.MDReqRejReason, Tag.Text
        fields = zip(tags, (request_id, *refusal.args), strict=True)
        self._session.send(MsgType.MarketDataRequestReject, fields, route)

    def _end(self, request_id: str) -> None:
        for watch in self._subscriptions.pop(request_id):
            self._feeds.remove(watch.symbol, watch)
            self._due.pop(watch, None)
            self.unsent_trades -= len(watch.trades)
