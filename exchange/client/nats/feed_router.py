"""A market's feeds as one. Only the venues whose symbols are asked for are dialed."""

import numpy as np

from exchange.client.nats.market import Listing
from exchange.client.nats.order_upstream import editable
from exchange.client.nats.router import Router, Upstream
from exchange_protocol.codes import Channel, EventKind, Reason
from exchange_protocol.frames import Login, Notice
from exchange_protocol.records import EVENT, FRAME, SUBSCRIBE, Records

_DEPTH_KINDS = int(EventKind.DEPTH), int(EventKind.BBO)


class FeedUpstream(Upstream):
    def __init__(self, out: bytearray, listing: Listing, first_symbol: int, first_shard: int):
        super().__init__(listing, first_symbol, first_shard)
        self._out = out
        self._asked = np.zeros(len(listing.instruments), SUBSCRIBE)  # `next_trade` is kept current
        self.unconfirmed = np.zeros(len(listing.instruments), bool)
        self._unfinished = b""

    def begin(self) -> None:
        super().begin()
        self._asked["channels"] = self.unconfirmed[:] = 0

    def login(self) -> bytes:
        self._unfinished = b""
        return Login(epoch=self.origin).encode()

    def subscribe(self, frames: Records) -> None:
        self.is_wanted = True
        self._asked[frames["symbol"]], self.unconfirmed[frames["symbol"]] = frames, True
        if self.is_ready:
            self.outgoing += frames.tobytes()

    def read_welcome(self, welcome: Notice) -> None:
        symbols = np.flatnonzero(self._asked["channels"])
        if welcome.replaces(self.origin):
            self.make_up(EventKind.GAP, np.flatnonzero(self._asked["channels"] & Channel.TRADES))
            self._asked["next_trade"] = 0
        self.origin, self.is_ready, self.is_down = welcome.origin, True, False
        self.outgoing += self._asked.take(symbols).tobytes()

    def read(self, piece: Notice | bytes) -> None:
        assert isinstance(piece, bytes)
        data = self._unfinished + piece
        end = len(data)
        while end and data[end - FRAME] in _DEPTH_KINDS and not data[end - FRAME + 1]:
            end -= FRAME  # another venue's rows must not come in the middle of a depth
        events, self._unfinished = editable(data[:end], EVENT), data[end:]
        kinds, symbols = events["kind"], events["symbol"]
        confirms, is_gap = kinds == EventKind.SUBSCRIBED, kinds == EventKind.GAP
        is_trade = kinds == EventKind.TRADE
        following = events["sequence"] + is_trade + events["quantity"] * is_gap
        moves = confirms | is_gap | is_trade
        np.maximum.at(self._asked["next_trade"], symbols[moves], following[moves])
        is_news = ~confirms | self.unconfirmed[symbols]
        self.unconfirmed[symbols[confirms]] = False
        symbols += self.first_symbol
        self._out += events.compress(is_news).tobytes()

    def give_up(self) -> None:
        """The other venues' events go on, and this one's trades resume when it is back."""

    def make_up(self, kind: EventKind, symbols: Records) -> None:
        events = np.zeros(len(symbols), EVENT)
        events["kind"], events["symbol"] = kind, symbols + self.first_symbol
        events["sequence"] = self._asked["next_trade"][symbols]
        self._out += events.tobytes()


class FeedRouter(Router[FeedUpstream]):
    login_bytes = FRAME
    has_started = False

    def make_upstream(self, listing: Listing, first_symbol: int, first_shard: int) -> FeedUpstream:
        return FeedUpstream(self.outgoing, listing, first_symbol, first_shard)

    def log_in(self) -> None:
        self.outgoing += self.welcome.encode()

    def route(self, frames: bytes) -> None:
        asked = editable(frames, SUBSCRIBE)
        owners = self.upstream_of[asked["symbol"]]
        for number in np.unique(owners).tolist():
            share, upstream = asked.compress(owners == number), self.upstreams[number]
            share["symbol"] -= upstream.first_symbol
            upstream.subscribe(share)

    def review(self) -> None:
        wanted = [upstream for upstream in self.upstreams if upstream.is_wanted]
        down = [upstream for upstream in wanted if upstream.is_down]
        if not self.has_started:
            if down:
                return self.end(down[0].error())
            self.has_started = bool(wanted) and not any(
                upstream.unconfirmed.any() for upstream in wanted
            )
        elif down and down == wanted:
            words = down[0].final_notice
            return self.end(words if words and words.reason == Reason.SHUTDOWN else None)
        for upstream in down:
            upstream.make_up(EventKind.SUBSCRIBED, np.flatnonzero(upstream.unconfirmed))
            upstream.unconfirmed[:] = False
        return None
