"""The process that `exchange up --simulate` adds: the built-in traders, as ordinary clients."""

import contextlib
import threading
import time
from collections.abc import Callable

from exchange.sim.live import LiveRunner
from exchange.sim.market import built_in_traders, turns_per_second
from exchange.sim.schedule import Schedule
from exchange.sim.takers import Opener
from exchange_protocol.errors import ExchangeError, Rejected
from exchange_protocol.records import Records
from exchange_protocol.settings import Settings

MOST_TURNS_PER_SECOND = 500  # over all symbols
RETRY_S = 0.2


class Simulator:
    def __init__(self, settings: Settings, venue_address: str, heartbeat: Records) -> None:
        self.running = True
        self._heartbeat = heartbeat
        self._settings = settings
        self._address = venue_address
        self._has_started = False

    def _beat(self) -> None:
        """From a thread, as the traders may be waiting for a process that is the one at fault."""
        while True:
            self._heartbeat[0] += 1
            time.sleep(RETRY_S)

    def run(self, ready: Callable[[], None]) -> None:
        threading.Thread(target=self._beat, daemon=True).start()
        while self.running:
            try:
                self._trade(ready)
            except ExchangeError as error:
                if isinstance(error, Rejected) and not self._has_started:
                    raise ExchangeError(f"the simulated traders cannot start: {error}") from None
                time.sleep(RETRY_S)  # new traders take their bearings from the book

    def _trade(self, ready: Callable[[], None]) -> None:
        settings = self._settings
        turns = turns_per_second(settings.simulation) * len(settings.instruments)
        schedule = Schedule(settings.seed, max(1.0, turns / MOST_TURNS_PER_SECOND))
        tokens = {each.name: each.token for each in settings.accounts}
        with LiveRunner(self._address, tokens, schedule) as floor:
            seats = floor.seat(
                (instrument.symbol, trader)
                for instrument in settings.instruments
                for trader in built_in_traders(settings.simulation, instrument)
            )
            floor.run(lambda: self.running and schedule.next_turn == 0)
            if not self._has_started:
                self._has_started = True
                ready()
            floor.run(lambda: self.running)
            with contextlib.suppress(ExchangeError):
                for trader, market in seats:
                    if isinstance(trader, Opener):  # the next run may have no simulator to end it
                        trader.finish(market)
