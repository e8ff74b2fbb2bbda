"""The fair value of one instrument, in ticks."""

import math
import random

from exchange_protocol.codes import MAX_PRICE
from exchange_protocol.settings import InstrumentSettings, SimulationSettings

CALM_BPS, VOLATILE_BPS = 1.0, 6.0
REVERSION_S = 3600.0  # the drift fades over this long, so the price stays sane for months
HIGHEST = MAX_PRICE // 2

CRASH_AT_S, CRASH_EVERY_S = 15.0, 300.0
FALL_S, RECOVERY_S = 5.0, 40.0
CRASH_DEPTH = 0.07


class FairValue:
    """An anchor that trades push, times a random drift, times the scenario's own move."""

    def __init__(self, settings: SimulationSettings, instrument: InstrumentSettings) -> None:
        self.opening = float((instrument.reference_price or settings.price) / instrument.tick)
        usual = VOLATILE_BPS if settings.scenario == "volatile" else CALM_BPS
        bps = usual if settings.volatility_bps is None else settings.volatility_bps
        self.volatility = bps / 10_000
        self._crashes = settings.scenario == "flash-crash"
        self._now = 0.0
        self.stress = 0.0  # how far into a crash, from 0 to 1
        self.is_falling = False
        self.move_to(self.opening)

    @property
    def ticks(self) -> float:
        return min(max(self._anchor * self._factor, 1.0), HIGHEST)

    @property
    def _factor(self) -> float:
        return math.exp(self._drift) * (1 - CRASH_DEPTH * self.stress)

    def move_to(self, ticks: float) -> None:
        self._drift = 0.0
        self._anchor = min(max(ticks, 1.0), HIGHEST) / self._factor

    def push(self, ticks: float) -> None:
        self._anchor = min(max(self.ticks + ticks, 1.0), HIGHEST) / self._factor

    def wait(self, now: float) -> None:
        """Let time pass with no drift."""
        self._now = now

    def advance(self, now: float, chance: random.Random) -> None:
        kept = math.exp((self._now - now) / REVERSION_S)
        deviation = self.volatility * math.sqrt(REVERSION_S / 2 * (1 - kept * kept))
        self._drift = self._drift * kept + chance.gauss(0, deviation)
        self._now = now
        if self._crashes and now >= CRASH_AT_S:
            since = (now - CRASH_AT_S) % CRASH_EVERY_S
            self.is_falling = since < FALL_S
            self.stress = max(0.0, min(since / FALL_S, 1 - (since - FALL_S) / RECOVERY_S))
