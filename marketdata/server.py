"""The market-data process: fans the matchers' events out to subscribers.

Depth is state, so a subscriber whose socket is full is simply sent the latest when it has room. It
is sent only right behind the last trade that it includes.
Trades and order events queue up to a limit. Past that the subscriber lags: nothing more is queued,
and once it has read its queue it rejoins as if it had reconnected.
"""

import functools
import socket
from collections.abc import Callable
from pathlib import Path

import numpy as np

from exchange_protocol.bars import DAY_S
from exchange_protocol.codes import SUBSCRIBE_KIND, Channel, EventKind, NoticeKind, Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.frames import Lineage, Notice, error_notice, read_login
from exchange_protocol.records import EVENT, FRAME, SUBSCRIBE, codec
from exchange_protocol.settings import MEGABYTE, Settings, build_directory
from marketdata.bars import BarKeeper, BarSubscription
from marketdata.itch.publisher import ItchPublisher
from marketdata.requests import Requests
from marketdata.selection import SUBSCRIPTION, BookState, select, select_depth, select_gaps
from marketdata.tape import BATCH, absorb, create_tape
from ringbuf.archive import ArchiveFile
from ringbuf.background import say
from ringbuf.clock import venue_time
from ringbuf.idle import in_slices
from ringbuf.jit import Array, machine_code
from ringbuf.limits import explain
from ringbuf.memory import lazy_array
from ringbuf.server import Peer, Server
from ringbuf.wiring import Wiring

SOCKET_BUFFER = 2**18  # small, so that little stale depth can wait where it cannot be conflated

_unpack_subscribes = codec(SUBSCRIBE).iter_unpack


class Subscriber(Peer):
    def __init__(self, connection: socket.socket, symbols: int) -> None:
        super().__init__(connection)
        self.partial = b""
        self.subscriptions = np.zeros(symbols, SUBSCRIPTION)
        self.symbols = np.zeros(0, np.int64)
        self.asked: dict[int, tuple[int, int, int]] = {}  # by symbol: channels, levels, next trade
        self.ticket: tuple[list[int], int] = [], 0
        self.version = 0  # of the tape, when it was last sent depth
        self.wants_orders = False
        self.bar_seconds = 0
        self.lagging = False
        self.may_queue_depth = False  # once after each drain, when the depth may have been stale
        self.snapshot_bytes = 0  # queued, and not counted against its limit


class MarketData(Server[Subscriber]):
    def __init__(
        self,
        settings: Settings,
        wiring: Wiring,
        folder: Path,
        archive: ArchiveFile,
        lineage: Lineage,
        listener: socket.socket,
        rerequests: socket.socket | None,
        heartbeat: Array,
    ) -> None:
        controls, limits = wiring.events.controls, settings.limits
        super().__init__(
            listener, wiring.feed_bell, (controls, controls[:0]), 0, limits.login_seconds, heartbeat
        )
        directory, levels = build_directory(settings), settings.depth_levels
        self._settings = settings
        self._wiring = wiring
        self._archive = archive
        self._lineage = lineage
        self._most_backlog = limits.subscriber_buffer_mb * MEGABYTE
        self._welcome = Notice(NoticeKind.WELCOME, depth_levels=levels)
        self._directory = directory
        self._tape = tape = create_tape(archive, len(directory), levels, len(controls))
        self._version = tape.version.data
        self._bars = BarKeeper(settings, wiring, folder, archive, tape)
        self._requests = Requests(wiring.requests, directory, wiring.stats["resting"])
        self._joining: set[Subscriber] = set()
        self._keep_orders = False
        self._out = out = lazy_array(EVENT, 2 * BATCH + len(directory) * (levels + 2))
        self._out_bytes = out.view(np.uint8).data
        self._absorb = machine_code(absorb)
        self._select = machine_code(select)
        self._select_depth = machine_code(select_depth)
        self._itch, is_restart = None, bool(wiring.requests.controls["head"].any())
        if settings.itch.destination or settings.itch.file:
            now = functools.partial(machine_code(venue_time), wiring.clock)
            self._itch = ItchPublisher(
                settings, directory, rerequests, self._requests, is_restart, now
            )
            if rerequests:
                self.watch(rerequests.fileno(), self._itch.answer_rerequest)
        self._review()

    def run(self, ready: Callable[[], None]) -> None:
        while self.running and self._itch and not self._itch.has_joined():
            self.turn(1)
        ready()
        self.serve()
        controls = self._wiring.events.controls
        while (controls["head"] != controls["tail"]).any():
            self.turn(0)
        self._bars.close()
        for peer in self.peers:
            self.drained(peer)  # or one that lags would take the notice for the end of its trades
        if self._itch:
            self._itch.close()
        why = self._wiring.shutdown_notice[0].decode(errors="replace") or "the venue has stopped"
        self.dismiss_all(error_notice(Rejected(Reason.SHUTDOWN, why)))

    def greet(self, connection: socket.socket) -> Subscriber:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BUFFER)
        self.wake_at = 1
        return Subscriber(connection, len(self._tape.symbols))

    def admit(self, peer: Subscriber) -> None:
        if len(self.peers) > (most := self._settings.limits.connections):
            message = f"the feed has its {most} connections: raise `limits.connections`"
            self.dismiss(peer, error_notice(Rejected(Reason.TOO_MANY_CONNECTIONS, message)))

    def expire(self, peer: Subscriber) -> None:
        self.dismiss(peer, error_notice(Rejected(Reason.LOGIN_TIMEOUT, "no login came in time")))

    def forget(self, peer: Subscriber) -> None:
        self._joining.discard(peer)
        self._bars.subscriptions.pop(peer, None)
        self._review()

    def run_periodic_tasks(self) -> None:
        self._bars.run_periodic_tasks()
        if self._itch:
            self._itch.run_periodic_tasks()

    def _review(self) -> None:
        self._keep_orders = bool(self._itch) or any(peer.wants_orders for peer in self.peers)
        self._wiring.wants_orders[0] = self._keep_orders
        spin_ns = self._settings.spin_ns if self.peers or self._itch else 0
        self.pace, self.slices = in_slices(spin_ns)
        # While no one is waiting, spare the matchers from waking this process for each event.
        self.wake_at = 1 if self.peers or self._itch else self._wiring.events.slots.shape[1] // 4

    def read(self, peer: Subscriber) -> None:
        data = peer.partial + self.receive(peer, 65536)
        whole = len(data) - len(data) % FRAME
        frames, peer.partial = data[:whole], data[whole:]
        try:
            if peer in self.deadlines and not peer.closing and (login := read_login(data)):
                self.send(peer, self._lineage.greet(self._welcome, login, self._directory).encode())
                del self.deadlines[peer]
                frames = frames[FRAME:]
            if frames:
                self._ask(peer, frames)
        except Rejected as error:
            self.dismiss(peer, error_notice(error))

    def _ask(self, peer: Subscriber, frames: bytes) -> None:
        for kind, channels, symbol, levels, next_trade, seconds, _ in _unpack_subscribes(frames):
            if kind != SUBSCRIBE_KIND or channels > sum(Channel) or seconds > DAY_S:
                message = "this is the feed port, and that is no subscription: use the order port"
                raise Rejected(Reason.BAD_FRAME, message)
            if symbol >= len(peer.subscriptions):
                raise Rejected(Reason.UNKNOWN_SYMBOL, f"there is no symbol number {symbol}")
            most, peer.bar_seconds = self._settings.depth_levels, seconds or 60
            peer.asked[symbol] = channels, min(levels or most, most), next_trade
        peer.ticket = self._requests.catch_up(peer.asked)
        self._joining.add(peer)

    def pump(self) -> bool:
        _, count, is_full = self._absorb(self._wiring.events, self._tape, self._keep_orders)
        if is_full:
            self._grow_archive()
        events, version = self._tape.batch[:count], self._version[0]
        if count:
            self._bars.add(events)
        for peer in self.peers:
            if count or peer.version != version:
                self._send_news(peer, events)
        if self._itch:
            self._itch.publish(events)
        for peer in list(self._joining):
            shards, ticket = peer.ticket
            if not peer.backlog and (self._tape.tickets[shards] >= ticket).all():
                self._subscribe(peer)
        awaits_trades = self._bars.tend()
        return self._requests.send() or awaits_trades

    def _grow_archive(self) -> None:
        try:
            self._archive.make_room(0, 1)
        except OSError as error:
            say(f"the feed keeps fewer trades than it might ({explain(error)})")
        self._tape = self._tape._replace(trades=self._archive.archive)

    def _send_news(self, peer: Subscriber, events: Array) -> None:
        if peer.lagging:
            return
        count = self._select(events, peer.subscriptions, self._out) if len(events) else 0
        if not peer.backlog:
            self._send_depth(peer, count)
            return
        if peer.may_queue_depth and peer.version != self._version[0]:
            peer.may_queue_depth = False
            self._send_depth(peer, count)
        else:
            self._send_out(peer, count)
        if peer.wants_orders:
            in_snapshot = self._out["kind"][:count] == EventKind.SNAPSHOT_ORDER
            peer.snapshot_bytes += int(in_snapshot.sum()) * FRAME
        peer.lagging = peer.backlog_bytes > self._most_backlog + peer.snapshot_bytes

    def _send_depth(self, peer: Subscriber, count: int) -> None:
        """Send the first `count` records of the output, and any depth that is new."""
        if peer.version != self._version[0]:
            peer.version = self._version[0]
            count = self._select_depth(
                self._tape, peer.subscriptions, peer.symbols, self._out, count
            )
        self._send_out(peer, count)

    def _send_out(self, peer: Subscriber, count: int) -> None:
        if count:
            self.send(peer, self._out_bytes[: count * FRAME])

    def drained(self, peer: Subscriber) -> None:
        peer.snapshot_bytes, peer.may_queue_depth = 0, True
        if peer.lagging:
            peer.lagging = False
            self._join(peer, peer.symbols)
        self._send_depth(peer, 0)

    def _subscribe(self, peer: Subscriber) -> None:
        self._joining.discard(peer)
        symbols, asked = np.array(list(peer.asked), np.int64), np.array(list(peer.asked.values()))
        peer.asked.clear()
        upcoming = self._tape.trades.marks["mark"][symbols] + 1
        rows, confirmations = np.zeros(len(symbols), SUBSCRIPTION), np.zeros(len(symbols), EVENT)
        rows["channels"], rows["levels"] = asked[:, 0], asked[:, 1]
        history = np.maximum(upcoming + asked[:, 2], self._tape.symbols["reset_at"][symbols] + 1)
        first = np.where(asked[:, 2] > 0, asked[:, 2], history)
        rows["next_trade"] = np.clip(first, 1, upcoming)
        peer.subscriptions[symbols] = rows
        peer.symbols = np.flatnonzero(peer.subscriptions["channels"])
        peer.wants_orders = bool((peer.subscriptions["channels"] & Channel.ORDERS).any())
        confirmations["kind"], confirmations["symbol"] = EventKind.SUBSCRIBED, symbols
        confirmations["sequence"] = upcoming
        confirmations["time_ns"] = self._tape.symbols["time_ns"][symbols]
        self._review()
        self._subscribe_to_bars(peer)
        self._join(peer, symbols)
        self.send(peer, confirmations.tobytes())
        peer.version = 0
        self._send_depth(peer, 0)

    def _subscribe_to_bars(self, peer: Subscriber) -> None:
        self._bars.subscriptions.pop(peer, None)
        if symbols := np.flatnonzero(peer.subscriptions["channels"] & Channel.BARS).tolist():
            send = functools.partial(self._send_bars, peer)
            self._bars.subscribe(peer, BarSubscription(peer.bar_seconds, symbols, send))

    def _send_bars(self, peer: Subscriber, bars: bytes) -> None:
        if peer.backlog_bytes > 2 * self._most_backlog + peer.snapshot_bytes:
            self.drop(peer)
        else:
            self.send(peer, bars)

    def _join(self, peer: Subscriber, symbols: Array) -> None:
        """Bring a subscriber up to date: the trades it has not seen, the status, a fresh book."""
        wanted, tape = peer.subscriptions, self._tape
        is_behind = wanted["next_trade"] <= tape.trades.marks["mark"][: len(wanted)]
        if (is_behind & (wanted["channels"] & Channel.TRADES != 0)).any():
            for piece in self._archive.held(0):
                for start in range(0, len(piece), BATCH):
                    trades = piece[start : start + BATCH]
                    is_shown = trades["sequence"] > tape.symbols["reset_at"][trades["symbol"]]
                    self._send_out(peer, self._select(trades.compress(is_shown), wanted, self._out))
            self._send_out(peer, select_gaps(tape, wanted, peer.symbols, self._out))
        status = tape.status.take(symbols)
        status["time_ns"] = tape.symbols["time_ns"][symbols]
        self._send_out(peer, self._select(status, wanted, self._out))
        for symbol in symbols[wanted["channels"][symbols] & Channel.ORDERS != 0].tolist():
            wanted["book"][symbol] = BookState.AWAITING
            self._requests.snapshot(symbol)
