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
    """If its venue is replaced, a symbol's gap waits until the new one confirms the subscription.

    So no trade that is made after the client has read the gap can fall into it.
    """

    def __init__(self, out: bytearray, listing: Listing, first_symbol: int, first_shard: int):
        super().__init__(listing, first_symbol, first_shard)
        self._out = out
        count = len(listing.instruments)
        self._asked = np.zeros(count, SUBSCRIBE)  # `next_trade` is kept current
        self.unconfirmed, self._owes_gap = np.zeros((2, count), bool)
        self._gap_from, self._after_gap = np.zeros((2, count), np.int64)
        self._unfinished = b""

    def begin(self) -> None:
        super().begin()
        self._asked["channels"] = self.unconfirmed[:] = 0

    def login(self) -> bytes:
        self._unfinished = b""
        return Login(epoch=self.origin).encode()

    def subscribe(self, frames: Records) -> None:
        self.is_wanted = True
        symbols = frames["symbol"]
        # The client's place is the old venue's until it has read the gap, and then it has none.
        after_gap = self._after_gap[symbols]
        is_lost = self._owes_gap[symbols] | ((frames["next_trade"] <= 0) & (after_gap > 0))
        frames["next_trade"][is_lost] = after_gap[is_lost]
        self._asked[symbols], self.unconfirmed[symbols] = frames, True
        if self.is_ready:
            self.outgoing += frames.tobytes()

    def read_welcome(self, welcome: Notice) -> None:
        symbols = np.flatnonzero(self._asked["channels"])
        if welcome.replaces(self.origin):
            np.copyto(self._gap_from, self._asked["next_trade"], where=~self._owes_gap)
            self._owes_gap[:] = True
            self._asked["next_trade"] = self._after_gap[:] = 0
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
        if len(owed := events.compress(confirms & self._owes_gap[symbols])):
            self._tell_gaps(owed)
        symbols += self.first_symbol
        self._out += events.compress(is_news).tobytes()

    def give_up(self) -> None:
        """The other venues' events go on, and this one's trades resume when it is back."""

    def confirm_for_the_venue(self) -> None:
        """It is down, and the client would wait for it."""
        symbols = np.flatnonzero(self.unconfirmed)
        self._make_up(EventKind.SUBSCRIBED, symbols, self._asked["next_trade"])
        self.unconfirmed[:] = False

    def _tell_gaps(self, confirmations: Records) -> None:
        symbols = confirmations["symbol"]
        self._owes_gap[symbols], self._after_gap[symbols] = False, confirmations["sequence"]
        wants_trades = self._asked["channels"][symbols] & Channel.TRADES != 0
        self._make_up(EventKind.GAP, symbols[wants_trades], self._gap_from)

    def _make_up(self, kind: EventKind, symbols: Records, sequences: Records) -> None:
        events = np.zeros(len(symbols), EVENT)
        events["kind"], events["symbol"] = kind, symbols + self.first_symbol
        events["sequence"] = sequences[symbols]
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
            upstream.confirm_for_the_venue()
        return None
