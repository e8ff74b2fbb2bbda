"""A running venue, as the place where a script is played."""

from exchange.client.connection import FeedConnection
from exchange.client.events import Trade
from exchange.client.feed_session import FeedSession
from exchange.client.results import PHASES
from exchange.sim import mover
from exchange.sim.live import LiveRunner, VenueMarket
from exchange.sim.pace import Pace
from exchange.sim.scheduler import Scheduler
from exchange.sim.script import Floor
from exchange.sim.trader import Market
from exchange_protocol.codes import Kind, Phase
from exchange_protocol.hours import SECOND_NS
from exchange_protocol.settings import Settings
from ringbuf.background import say


class VenueFloor(LiveRunner, Floor):
    """It connects when it first has to."""

    def __init__(self, address: str, settings: Settings, scheduler: Scheduler, pace: Pace) -> None:
        super().__init__(address, {each.name: each.token for each in settings.accounts}, scheduler)
        self._symbols = settings.symbols
        self._pace = pace
        self._began_ns = pace.now_ns

    @property
    def now(self) -> float:
        return (self._pace.now_ns - self._began_ns) / SECOND_NS

    def mover(self, symbol: str) -> Market:
        client = self._client(mover.ACCOUNT, is_heard=False)
        return VenueMarket(client, client.session.tracker.directory.find(symbol), {})

    def last_trade(self, symbol: str) -> Trade | None:
        feed = FeedSession([symbol], "trades", None, history=1)
        with FeedConnection(feed, self._address):
            trades = [each for each in feed.events if isinstance(each, Trade)]
        return trades[-1] if trades else None

    def to_all(self, kind: Kind) -> None:
        client = self._client(mover.ACCOUNT, is_heard=False)
        client.call(client.session.bulk, kind, None)

    def set_phases(self, phase: Phase) -> None:
        client = self._client(mover.ACCOUNT, is_heard=False)
        client.call(client.session.set_phase, None, phase)
        self._phases.update(dict.fromkeys(self._phases, PHASES[phase]))

    def set_phases_unless_halted(self, phase: Phase) -> None:
        feed = FeedSession(None, "status", None)
        with FeedConnection(feed, self._address):
            halted = {each.symbol for each in feed.events if getattr(each, "phase", "") == "halt"}
        if not halted:
            self.set_phases(phase)
            return
        for symbol in set(self._symbols) - halted:
            self.mover(symbol)._set_phase(phase)

    def deliver(self) -> None:
        self._scheduler.deliver(self.now)

    def announce(self, news: str) -> None:
        say(news)

    def disconnect(self) -> None:
        self.close()
        self._clients.clear()
