"""The process that plays the script, as ordinary clients: simulated traders, phases and files.

It also sets the clock, which it lets run only as far as the script's next event. With nothing to
play it connects only to carry out a request.
"""

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Mapping

from exchange.sim.built_in import turns_per_second
from exchange.sim.floor import VenueFloor
from exchange.sim.follow import Recording
from exchange.sim.live import LONGEST_WAIT_S
from exchange.sim.pace import Pace
from exchange.sim.scheduler import Scheduler
from exchange.sim.script import Script
from exchange.sim.takers import Opener
from exchange_protocol.codes import Action, Kind, Phase, Reason
from exchange_protocol.directions import Direction, Outcome, receive, send
from exchange_protocol.errors import ExchangeError, Rejected
from exchange_protocol.hours import SECOND_NS, Hours
from exchange_protocol.records import Records
from exchange_protocol.settings import Settings
from ringbuf.clock import LAST_NS

MOST_TURNS_PER_SECOND = 500  # over all symbols
RETRY_S = 0.2
MOST_BOOKS_AWAITED = 100  # by a reset on the real clock: each takes some milliseconds


class Simulator:
    """`is_up` is a flag that is raised once the whole venue serves, when the clock may start."""

    def __init__(
        self,
        settings: Settings,
        venue_address: str,
        heartbeat: Records,
        pace: Pace,
        recordings: Mapping[str, Recording],
        directions: socket.socket,
        is_up: Records,
    ) -> None:
        self.running = True
        self._heartbeat = heartbeat
        self._settings = settings
        self._address = venue_address
        self._pace = pace
        self._recordings = recordings
        self._directions = directions
        self._is_up = is_up
        self._hours = Hours(settings.schedule)
        self._has_script = settings.simulate or self._hours.is_scheduled
        self._awaits_books = settings.simulate and len(settings.symbols) <= MOST_BOOKS_AWAITED
        self._has_started = False
        self._restart: Direction | None = None  # that is answered once the books are built again

    def _beat(self) -> None:
        """From a thread, as the traders may be waiting for a process that is the one at fault."""
        while True:
            self._heartbeat[0] += 1
            time.sleep(RETRY_S)

    def run(self, ready: Callable[[], None]) -> None:
        threading.Thread(target=self._beat, daemon=True).start()
        self._ready = ready
        while self.running:
            try:
                self._play()
            except ExchangeError as error:
                if isinstance(error, Rejected) and not self._has_started:
                    raise ExchangeError(f"the simulated traders cannot start: {error}") from None
                time.sleep(RETRY_S)  # new traders take their bearings from the book

    def _play(self) -> None:
        settings, pace = self._settings, self._pace
        turns = turns_per_second(settings.simulation) * len(settings.instruments) * settings.speed
        self._scheduler = Scheduler(settings.seed, max(1.0, turns / MOST_TURNS_PER_SECOND))
        if self._restart:
            pace.begin(goes_back=True)
        with VenueFloor(self._address, settings, self._scheduler, pace) as floor:
            self._floor = floor
            if self._restart:  # the clock has gone back since the last, and trades may have come
                floor.to_all(Kind.RESET)
            self._script = Script(settings, self._recordings, floor, pace.now_ns, not self._restart)
            self._begin()
            while self.running and not self._restart:
                self._turn()
            for trader, market in self._script.seats:
                if isinstance(trader, Opener):  # the next run may have no simulator to end it
                    with contextlib.suppress(ExchangeError):
                        trader.finish(market)

    def _begin(self) -> None:
        pace, script = self._pace, self._script
        self._set_first_phase()
        while script.due_ns <= (now_ns := pace.now_ns):
            self._act()
        while self.running and self._scheduler.next_turn == 0:
            self._scheduler.step(self._floor.now)
        if not self._has_started:
            self._has_started = True
            self._ready()
        while self.running and not self._is_up[0]:
            time.sleep(0.002)
        pace.resume(now_ns, script.due_ns)
        if self._restart:
            self._answer(self._restart)
            self._restart = None

    def _set_first_phase(self) -> None:
        if not self._hours.is_scheduled:
            return
        now_ns, stopped_ns = self._pace.now_ns, self._pace.stopped_ns
        is_new_run = stopped_ns and not self._is_up[0]
        if is_new_run and self._hours.next_change(stopped_ns, Phase.CLOSE) <= now_ns:
            self._floor.set_phases(Phase.CLOSE)  # for the day orders of a day that is over
        if (phase := self._hours.phase_at(now_ns)) == Phase.CLOSE:
            self._script.build_books()
        self._floor.set_phases_unless_halted(phase)

    def _turn(self) -> None:
        pace, script, scheduler, floor = self._pace, self._script, self._scheduler, self._floor
        wait_s = min(scheduler.next_turn - floor.now, (script.due_ns - pace.now_ns) / SECOND_NS)
        floor.listen(wait_s / pace.speed if pace.speed else LONGEST_WAIT_S, self._directions)
        if script.due_ns <= pace.now_ns:
            self._act()
            pace.run_to(script.due_ns)
        if scheduler.next_turn <= floor.now:
            scheduler.step(floor.now)
        if direction := receive(self._directions, Direction):
            self._obey(direction)
            if not self._has_script:
                floor.disconnect()

    def _act(self) -> None:
        now_ns = self._script.due_ns
        self._script.act()
        if (next_ns := self._script.skip_from(now_ns)) > now_ns:
            self._run_through(next_ns)

    def _run_through(self, end_ns: int) -> None:
        script = self._script
        while (now_ns := script.due_ns) <= end_ns:
            if not self.running:
                return
            self._pace.jump(now_ns)
            script.act()
            end_ns = max(end_ns, script.skip_from(now_ns))
            self._floor.listen(0)
        self._pace.jump(end_ns)

    def _obey(self, direction: Direction) -> None:
        try:
            if direction.action == Action.MOVE_PRICE:
                self._script.move_price(direction.symbol, direction.amount, direction.gap)
            elif direction.action == Action.ADVANCE:
                self._advance(direction.amount)
            elif self._awaits_books or self._recordings or not self._pace.is_real:
                self._restart = direction
                return
            else:
                self._pace.begin(goes_back=True)
                self._set_first_phase()
                self._pace.run_to(self._script.due_ns)
        except Rejected as error:
            self._answer(direction, error)
        except ExchangeError as error:
            self._answer(direction, Rejected(Reason.VENUE_DOWN, f"it was cut short: {error}"))
            raise
        else:
            self._answer(direction)

    def _advance(self, by_ns: int) -> None:
        if (end_ns := self._pace.now_ns + by_ns) >= LAST_NS:
            raise Rejected(Reason.BAD_COMMAND, "the clock cannot pass the year 2199")
        self._run_through(end_ns)
        self._floor.to_all(Kind.RESET_POSITIONS)  # the mover's: any command tells the time
        now = self._floor.now
        while self.running and self._scheduler.next_turn <= now:
            self._scheduler.step(now)
        self._pace.run_to(self._script.due_ns)

    def _answer(self, direction: Direction, error: Rejected | None = None) -> None:
        cause = (error.reason, error.message) if error else ()
        send(self._directions, Outcome(direction.connection, direction.request, *cause))
