"""Sends a script's commands on time, and checks the fills against the recording."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable

import msgspec
import numpy as np

from exchange.client.blocking import Client
from exchange.replay.lobster import Recording
from exchange.replay.script import Cue, Script
from exchange_protocol.codes import Kind, Phase, Reason, ReportFlag, ReportKind
from exchange_protocol.errors import ExchangeError, Rejected
from exchange_protocol.prices import Instrument
from exchange_protocol.records import COMMAND, Records

BATCH = 2048
CAUTIOUS_BATCH = 8  # while the venue is refusing, so that little can get out of order
TICK_S = 0.1

# Refusals that pass. The replay waits, and sends the command again.
_PASSING = {Reason.HALTED, Reason.CLOSED, Reason.IN_AUCTION, Reason.RATE_LIMIT}


class Outcome(msgspec.Struct):
    """`replay --json`. `messages` and `executions` count those of the file that were reached."""

    version: int = 1
    symbol: str = ""
    finished: bool = False
    seconds: float = 0.0
    messages: int = 0
    executions: int = 0
    reproduced: int = 0
    orders: int = 0
    seeded: int = 0
    opening: int = 0
    skipped: dict[str, int] = {}
    refused: dict[str, int] = {}


class Player:
    """`speed` is recorded seconds to the second. `on_progress` gets the messages played."""

    def __init__(
        self,
        client: Client,
        instrument: Instrument,
        recording: Recording,
        speed: float,
        on_progress: Callable[[int], None],
        say: Callable[[str], None],
    ) -> None:
        self.outcome = Outcome(symbol=instrument.symbol)
        self._client = client
        self._script = Script(recording, instrument)
        self._start_ns = recording.start_ns
        self._speed = speed
        self._on_progress = on_progress
        self._say = say
        self._zero = self._shown_at = time.monotonic()
        self._batch_size = BATCH
        self._said: set[Reason] = set()
        self._has_halted = False
        self._reached = 0, 0  # messages and executions, up to the latest cue that is due

    def play(self) -> None:
        """`outcome` says how far it got, even if this raises."""
        started = self._zero = time.monotonic()
        batch: list[Cue] = []
        try:
            for cue in self._script:
                if len(batch) >= BATCH or self._early_by(cue) > 0:
                    self._send(batch)
                    batch = []
                    while (seconds := self._early_by(cue)) > 0:
                        self._sleep(min(seconds, TICK_S))
                batch.append(cue)
                self._reached = self._script.read, self._script.executions
            self._reached = self._script.read, self._script.executions
            self._send(batch)
            self.outcome.finished = True
        finally:
            self.outcome.seconds = round(time.monotonic() - started, 3)
            self.outcome.skipped = dict(self._script.skipped)
            if self._has_halted:
                with contextlib.suppress(ExchangeError):
                    self._client.set_phase(self.outcome.symbol, "open")

    def _early_by(self, cue: Cue) -> float:
        if self._speed == math.inf:
            return 0.0
        return self._zero + (cue.time_ns - self._start_ns) / 1e9 / self._speed - time.monotonic()

    def _sleep(self, seconds: float) -> None:
        time.sleep(seconds)
        for _ in self._client.reports(timeout=0):  # users' trades, which would otherwise pile up
            pass
        if time.monotonic() - self._shown_at >= TICK_S:
            self._shown_at = time.monotonic()
            self._on_progress(self.outcome.messages)

    def _send(self, cues: list[Cue]) -> None:
        while cues:
            # An IOC ends its batch: if it has to wait, the cancels that follow must wait too.
            ends = (row for row, cue in enumerate(cues, 1) if cue.expected)
            size = min(next(ends, BATCH), self._batch_size)
            batch, cues = cues[:size], cues[size:]
            commands = np.frombuffer(bytearray().join(cue.frame for cue in batch), COMMAND)
            commands["request"] = np.arange(len(batch))
            self._has_halted |= bool(commands["phase"].any())  # in case Ctrl-C comes next
            again = self._review(batch, commands, self._client.process(commands))
            cues = again + cues
            if again:
                self._batch_size = CAUTIOUS_BATCH
                self._zero += TICK_S
                self._sleep(TICK_S)
            else:
                self._batch_size = min(BATCH, self._batch_size + 1)
        self.outcome.messages, self.outcome.executions = self._reached
        self._sleep(0)

    def _review(self, batch: list[Cue], commands: Records, reports: Records) -> list[Cue]:
        """Count what happened, and return the cues that must be sent again."""
        outcome, kinds = self.outcome, reports["kind"]
        fills = reports[(kinds == ReportKind.FILL) & (reports["flags"] & ReportFlag.MAKER != 0)]
        got = Counter(fills[["request", "client_order_id", "quantity", "price"]].tolist())
        wanted = Counter((row, *each) for row, cue in enumerate(batch) for each in cue.expected)
        outcome.reproduced += (got & wanted).total()
        for row in reports["request"][kinds == ReportKind.ACCEPTED].tolist():
            outcome.orders += not batch[row].expected
            outcome.seeded += batch[row].is_seed
            outcome.opening += batch[row].is_opening
        refusals = dict(reports[kinds == ReportKind.REJECTED][["request", "reason"]].tolist())
        again: list[Cue] = []
        for row, code in sorted(refusals.items()):
            reason = Reason(code)
            if reason in _PASSING or (again and reason == Reason.UNKNOWN_ORDER):
                again.append(batch[row])
                if reason in _PASSING and reason not in self._said:
                    self._said.add(reason)
                    self._say(f"waiting, as {Rejected(reason)}")
            elif not batch[row].is_tidying:
                name = reason.name.lower()
                outcome.refused[name] = outcome.refused.get(name, 0) + 1
        for row in np.flatnonzero(commands["kind"] == Kind.PHASE).tolist():
            self._has_halted = row not in refusals and commands["phase"][row] != Phase.OPEN
        return again
