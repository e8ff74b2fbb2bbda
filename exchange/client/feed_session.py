"""A subscriber's side of the feed port, with no I/O. It is driven like `Session`."""

from collections import deque
from collections.abc import Iterable
from typing import Any, Literal

from exchange.client import events
from exchange.client.bars import decode_bars
from exchange.client.events import Trade
from exchange.client.results import PHASES, SIDES, SideName, decode_depth
from exchange_protocol.bars import interval_seconds
from exchange_protocol.codes import SUBSCRIBE_KIND, Channel, EventKind, NoticeKind, Reason
from exchange_protocol.errors import BadInput
from exchange_protocol.frames import Login, Notice, Splitter
from exchange_protocol.names import split_symbols
from exchange_protocol.prices import Directory, Instrument, to_whole
from exchange_protocol.records import EVENT, FRAME, SUBSCRIBE, codec

DEFAULT_CHANNELS = ("trades", "depth")

_unpack_events = codec(EVENT).iter_unpack
_pack_subscribe = codec(SUBSCRIBE).pack
_TRADE, _DEPTH, _BBO = int(EventKind.TRADE), int(EventKind.DEPTH), int(EventKind.BBO)
_SIDES: tuple[SideName | None, ...] = (*SIDES, None)
_ACTIONS: dict[int, Literal["add", "execute", "reduce", "delete"]] = {
    EventKind.ADD: "add",
    EventKind.EXECUTE: "execute",
    EventKind.REDUCE: "reduce",
    EventKind.DELETE: "delete",
}


def channel_bits(channels: str | Iterable[str]) -> int:
    bits = 0
    for name in split_symbols(channels) or [""]:
        if name not in Channel.__members__:
            known = ", ".join(Channel.__members__).lower()
            raise BadInput(f"unknown channel {name.lower()!r}: choose among {known}")
        bits |= Channel[name]
    return bits


class FeedSession:
    """Subscribes on each new connection, resuming every symbol's trades where they broke off."""

    def __init__(
        self,
        symbols: str | Iterable[str] | None,
        channels: str | Iterable[str],
        levels: int | None,
        history: int = 0,
        interval: str = "1m",
    ) -> None:
        if (earlier := to_whole(history)) is None or earlier < 0:
            raise BadInput(f"history must be a number of trades, not {history!r}")
        if levels is not None and (to_whole(levels) or 0) < 1:
            raise BadInput(f"levels must be at least 1, and whole, not {levels!r}")
        self._symbols = None if symbols is None else split_symbols(symbols)
        self._channels = channel_bits(channels)
        self._levels = to_whole(levels)
        self._bar_seconds = interval_seconds(interval)
        self.directory = Directory([])
        self.events: deque[events.Event] = deque()
        self.outgoing = bytearray()
        self.shutdown_notice: str | None = None
        self.epoch = 0
        self.levels = 0
        self.next_trade: dict[str, int] = {}
        self.trades_so_far: dict[str, int] = {}
        self._lost: dict[str, int] = {}  # `next_trade` at a venue that has been replaced
        self._history = min(earlier, 2**62)
        self.disconnect()

    @property
    def logged_in(self) -> bool:
        """Every subscription is confirmed, so no later trade can be missed."""
        return self._unconfirmed == 0

    def connect(self) -> None:
        self.disconnect()
        self.outgoing += Login(epoch=self.epoch).encode()

    def disconnect(self) -> None:
        self.outgoing.clear()
        self._splitter = Splitter()
        self._unconfirmed = -1
        self._depth_rows = b""
        self._snapshots: dict[int, list[events.RestingOrder]] = {}

    def receive(self, data: bytes) -> None:
        for piece in self._splitter.feed(data):
            if isinstance(piece, bytes):
                if self._lost:  # told only now, so that no trade after the gap can be missed
                    heard = (self.directory.by_number[row[2]] for row in _unpack_events(piece))
                    self._report_lost(dict.fromkeys(each.symbol for each in heard))
                self.read_events(piece)
            elif piece.kind == NoticeKind.WELCOME:
                self._subscribe(piece)
            elif piece.reason == Reason.SHUTDOWN:
                self.shutdown_notice = str(piece.error())
            elif piece.kind == NoticeKind.ERROR:
                raise piece.error()

    def _subscribe(self, welcome: Notice) -> None:
        self.directory = Directory.decode(welcome.payload)
        self.levels = levels = self._levels or welcome.depth_levels
        if levels > welcome.depth_levels:
            raise BadInput(f"the feed has {welcome.depth_levels} levels: raise its `depth_levels`")
        if welcome.replaces(self.epoch):
            self._lost |= self.next_trade
            self.next_trade.clear()
        self._report_lost([each for each in self._lost if each not in self.directory.by_symbol])
        self.epoch, self.shutdown_notice = welcome.origin, None
        named = self.directory.by_symbol if self._symbols is None else self._symbols
        wanted = [self.directory.find(symbol) for symbol in named]
        for each in wanted:
            resume = self.next_trade.get(each.symbol, -self._history)
            frame = (
                SUBSCRIBE_KIND,
                self._channels,
                each.number,
                levels,
                resume,
                self._bar_seconds,
                b"",
            )
            self.outgoing += _pack_subscribe(*frame)
        self._unconfirmed = len(wanted)

    def read_events(self, data: bytes) -> None:
        listed, add, next_trade = self.directory.by_number, self.events.append, self.next_trade
        for row, fields in enumerate(_unpack_events(data)):
            kind, side, number, _, sequence, time_ns, price, quantity, _, trade_id, _ = fields
            instrument = listed[number]
            symbol = instrument.symbol
            if kind == _TRADE:
                next_trade[symbol] = sequence + 1
                price, quantity = instrument.to_price(price), instrument.to_quantity(quantity)
                add(Trade(symbol, sequence, time_ns, price, quantity, _SIDES[side], trade_id))
            elif kind in (_DEPTH, _BBO):
                self._depth_rows += data[row * FRAME : (row + 1) * FRAME]
                if side:  # in a depth row, this byte marks the last
                    self._read_depth(kind, (symbol, sequence, time_ns), instrument)
            elif kind == EventKind.BAR:
                add(decode_bars(data[row * FRAME : (row + 1) * FRAME], instrument)[0])
            else:
                self._read_other(fields, (symbol, sequence, time_ns), instrument)

    def _report_lost(self, symbols: Iterable[str]) -> None:
        for symbol in symbols:
            if symbol in self._lost:
                self._report_gap(symbol, self._lost.pop(symbol), 0, None)

    def _report_gap(self, symbol: str, sequence: int, time_ns: int, missed: int | None) -> None:
        self.events.append(events.Gap(symbol, sequence, time_ns, missed))

    def _read_depth(self, kind: int, head: tuple[str, int, int], instrument: Instrument) -> None:
        depth, self._depth_rows = decode_depth(self._depth_rows, instrument), b""
        if kind == _DEPTH:
            self.events.append(events.DepthUpdate(*head, depth.bids, depth.asks))
        else:
            best = (levels[0] if levels else None for levels in (depth.bids, depth.asks))
            self.events.append(events.BestBidOffer(*head, *best))

    def _read_other(
        self, fields: tuple[Any, ...], head: tuple[str, int, int], instrument: Instrument
    ) -> None:
        kind, side, number, phase, sequence, _, ticks, quantity, venue_id, trade_id, excess = fields
        price, add = instrument.to_price(ticks), self.events.append
        if kind != EventKind.GAP:
            quantity, excess = instrument.to_quantity(quantity), instrument.to_quantity(excess)
        if kind in _ACTIONS:
            action, name = _ACTIONS[kind], SIDES[side]
            add(events.OrderEvent(*head, action, venue_id, name, price, quantity, trade_id or None))
        elif kind == EventKind.SNAPSHOT_ORDER:
            self._snapshots[number].append(
                events.RestingOrder(venue_id, SIDES[side], price, quantity)
            )
        elif kind == EventKind.SNAPSHOT:
            self._snapshots[number] = []
        elif kind == EventKind.SNAPSHOT_END:
            add(events.Snapshot(*head, self._snapshots.pop(number)))
        elif kind == EventKind.STATUS:
            add(events.Status(*head, PHASES[phase], price or None, quantity, excess, _SIDES[side]))
        elif kind == EventKind.UNCROSS:
            add(events.Uncross(*head, price, quantity))
        elif kind == EventKind.GAP and not quantity:  # one venue of a market was replaced
            self.next_trade.pop(instrument.symbol, None)
            self._report_gap(*head, None)
        elif kind == EventKind.GAP:
            if instrument.symbol in self.next_trade:  # or else it is history, which is "up to"
                self._report_gap(*head, quantity)
            self.next_trade[instrument.symbol] = sequence + quantity
        elif kind == EventKind.SUBSCRIBED:
            if self._channels & Channel.TRADES:
                self.next_trade[instrument.symbol] = sequence
            self.trades_so_far[instrument.symbol] = sequence - 1
            self._unconfirmed -= 1
