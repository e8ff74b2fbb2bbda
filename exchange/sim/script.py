"""What the market does by the clock or on request: phases, followed files and moves of the price.

It does no I/O of its own, so a venue and a `Simulation` run the same script.
"""

import abc
from collections.abc import Iterable, Mapping

from exchange.client.events import Trade
from exchange.sim import mover
from exchange.sim.built_in import built_in_traders
from exchange.sim.follow import Follower, Recording
from exchange.sim.maker import Maker
from exchange.sim.trader import Market, Trader
from exchange_protocol.codes import Phase
from exchange_protocol.hours import HOUR_NS, MINUTE_NS, SECOND_NS, Hours
from exchange_protocol.settings import Settings

NEVER = 2**63 - 1
SKIPPED_NS = HOUR_NS  # a stretch with no bars is skipped if it is this long
REAL_PAUSE_NS = SECOND_NS // 4  # between a follower's moves, where the speed allows
STILL_PAUSE_NS = 15 * MINUTE_NS  # the same on a clock that does not run by itself


class Floor(abc.ABC):
    """Where a script is played."""

    @property
    @abc.abstractmethod
    def now(self) -> float:
        """What traders see as `Market.now`."""

    @abc.abstractmethod
    def seat(self, traders: Iterable[tuple[str, Trader]]) -> list[tuple[Trader, Market]]:
        """Give each trader turns in its symbol from now on."""

    @abc.abstractmethod
    def mover(self, symbol: str) -> Market:
        """The mover's account. No trader hears its reports."""

    @abc.abstractmethod
    def last_trade(self, symbol: str) -> Trade | None: ...

    @abc.abstractmethod
    def set_phases(self, phase: Phase) -> None: ...

    @abc.abstractmethod
    def deliver(self) -> None:
        """Tell the traders of the reports that have come."""

    @abc.abstractmethod
    def announce(self, news: str) -> None: ...


class Script:
    """`settings.speed` only sets how finely bars are played: the caller has the clock."""

    def __init__(
        self,
        settings: Settings,
        recordings: Mapping[str, Recording],
        floor: Floor,
        now_ns: int,
        calls_auction: bool = True,
    ) -> None:
        self._settings = settings
        self._floor = floor
        self._instruments = {each.symbol: each for each in settings.instruments}
        self._makers: dict[str, tuple[Maker, Market]] = {}
        hours = Hours(settings.schedule)
        self._changes = hours.changes(now_ns) if hours.is_scheduled else iter(())
        self._change = next(self._changes, (NEVER, Phase.OPEN))
        pause_ns = REAL_PAUSE_NS * settings.speed or STILL_PAUSE_NS
        self.followers = [
            Follower(recording, floor.mover(symbol), settings.seed, pause_ns)
            for symbol, recording in recordings.items()
        ]
        for symbol, follower in zip(recordings, self.followers, strict=True):
            follower.seek(now_ns, floor.last_trade(symbol))
        unfollowed = [each for each in self._instruments if each not in recordings]
        self.seats = self._seat(unfollowed, calls_auction) if settings.simulate else []
        self.due_ns = self._next_due()

    def act(self) -> None:
        """Do all that is due at `due_ns`, while the clock stands there."""
        now_ns = self.due_ns
        for follower in list(self.followers):  # first, so that a maker can quote before the close
            if follower.ends_bar_by(now_ns) and not follower.act():
                self._finish(follower)
        while self._change[0] <= now_ns:
            self._change_phase(self._change[1], now_ns)
            self._change = next(self._changes)
        for follower in self.followers:
            if follower.due_ns <= now_ns:
                follower.act()
        self.due_ns = self._next_due()

    def skip_from(self, now_ns: int) -> int:
        """The end of the hours that no file has bars for, or else `now_ns`."""
        if not (self.followers and all(each.is_between_bars for each in self.followers)):
            return now_ns
        next_ns = min(each.due_ns for each in self.followers)
        return next_ns if next_ns - now_ns >= SKIPPED_NS else now_ns

    def move_price(self, symbol: str, ticks: int, gap: bool) -> None:
        floor, band = self._floor, float(self._instruments[symbol].band_percent or 0) / 100
        market, last = floor.mover(symbol), floor.last_trade(symbol)
        last_ticks = market.instrument.to_ticks(last.price) if last else None
        mover.move(market, last_ticks, ticks, gap, band)
        for follower in self.followers:
            if follower.market.instrument.symbol == symbol:
                follower.price = ticks
        if symbol in self._makers:
            self._hand_over(symbol, ticks)

    def build_books(self) -> None:
        """Have the makers quote now, for a market that is about to be closed."""
        for maker, market in self._makers.values():
            market.now = self._floor.now
            maker.step(market)
            self._floor.deliver()

    def _next_due(self) -> int:
        return min([self._change[0], *(each.due_ns for each in self.followers)])

    def _seat(self, symbols: list[str], calls_auction: bool) -> list[tuple[Trader, Market]]:
        simulation = self._settings.simulation
        seats = self._floor.seat(
            [
                (symbol, trader)
                for symbol in symbols
                for trader in built_in_traders(simulation, self._instruments[symbol], calls_auction)
            ]
        )
        for trader, market in seats:
            if isinstance(trader, Maker):
                self._makers[market.instrument.symbol] = trader, market
        return seats

    def _change_phase(self, phase: Phase, now_ns: int) -> None:
        for follower in self.followers if phase == Phase.OPEN else ():
            if follower.is_between_bars and follower.due_ns == now_ns:
                follower.market._set_phase(Phase.AUCTION)  # so that waiting orders get today's open
                follower.quote_next_open()
        self._floor.set_phases(phase)

    def _finish(self, follower: Follower) -> None:
        self.followers.remove(follower)
        instrument, recording = follower.market.instrument, follower.recording
        self.seats += self._seat([instrument.symbol], calls_auction=False)
        if follower.price:  # or else it ended before this run began
            self._hand_over(instrument.symbol, follower.price)
            self._floor.announce(
                f"{instrument.symbol} has come to the end of {recording.name}, "
                f"and carries on from {instrument.to_price(follower.price):f}"
            )

    def _hand_over(self, symbol: str, ticks: int) -> None:
        """The mover's quotes stay until the maker's are there."""
        maker, market = self._makers[symbol]
        market.depth(1)  # whose answer comes behind every report of the move
        self._floor.deliver()
        market.now = self._floor.now
        maker.relocate(market, ticks)
        self._floor.deliver()
        self._floor.mover(symbol).cancel_all()
