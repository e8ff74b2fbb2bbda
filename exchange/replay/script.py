"""From recorded messages to the commands that should bring them about."""

from collections import Counter, deque
from collections.abc import Iterator
from typing import NamedTuple

from exchange.client import commands
from exchange.replay.lobster import BUY, Message, Recording, Type
from exchange_protocol.codes import (
    MAX_ORDER_ID,
    MAX_PRICE,
    MAX_QUANTITY,
    Flag,
    Kind,
    Phase,
    SelfTrade,
    TimeInForce,
)
from exchange_protocol.prices import Instrument

PRICE_UNITS = 10_000  # to the dollar
LONGEST_RUN = 4096

OFF_TICK, ODD_LOT, TOO_LARGE = "off_tick", "odd_lot", "too_large"
_NEVER_PLAYED: dict[int, str] = {Type.HIDDEN: "hidden_execution", Type.CROSS: "cross"}
_PHASES = {-1: Phase.HALT, 0: Phase.AUCTION, 1: Phase.OPEN}


class Cue(NamedTuple):
    """One command. `expected` has the order id, size and ticks of each fill that it should get."""

    time_ns: int
    frame: bytes
    expected: tuple[tuple[int, int, int], ...] = ()
    is_seed: bool = False
    is_opening: bool = False
    is_tidying: bool = False  # it is not in the file, and is usually refused


class Script:
    """Yields cues in order. `read` and `skipped` count the messages so far."""

    def __init__(self, recording: Recording, instrument: Instrument) -> None:
        self.read = 0
        self.executions = 0
        self.skipped: Counter[str] = Counter()
        self._recording = recording
        self._instrument = instrument
        top, bottom = instrument.tick.as_integer_ratio()
        self._ticks_per_unit = bottom, top * PRICE_UNITS
        self._lot, self._unit = (
            instrument.lot.as_integer_ratio(),
            instrument.unit.as_integer_ratio(),
        )
        self._seeds = deque(recording.seeds)
        self._phase = Phase.OPEN

    def __iter__(self) -> Iterator[Cue]:
        run: list[Message] = []
        shares = 0
        yield from self._open()
        for message in self._recording:
            why = self.obstacle(message)
            if run and (
                message.time_ns != run[0].time_ns
                or message.type not in (Type.EXECUTE, Type.HIDDEN)
                or (message.type == Type.EXECUTE and message.side != run[0].side)
                or self._units(shares + message.size) > MAX_QUANTITY
                or len(run) == LONGEST_RUN
            ):
                yield from self._execute(run)
                run, shares = [], 0
            self.read += 1
            self.executions += message.type == Type.EXECUTE
            if why:
                self.skipped[why] += 1
            if message.type == Type.HALT:
                yield from self._enter(message, _PHASES[message.price])
            elif message.type <= Type.EXECUTE:
                yield from self._seed(message)
                if message.type == Type.EXECUTE:
                    run.append(message)
                    shares += message.size
                elif not why:
                    yield from self._change(message)
        yield from self._execute(run)

    def obstacle(self, message: Message) -> str | None:
        """Why the message cannot be played on this instrument."""
        if message.type > Type.EXECUTE:
            return _NEVER_PLAYED.get(message.type)
        if not self._ticks(message):
            return OFF_TICK
        if message.type == Type.DELETE:
            return None
        if message.size * self._lot[1] % self._lot[0]:
            return ODD_LOT
        return TOO_LARGE if self._units(message.size) > MAX_QUANTITY else None

    def _units(self, shares: int) -> int:
        return shares * self._unit[1] // self._unit[0]

    def _ticks(self, message: Message) -> int:
        ticks, rest = divmod(message.price * self._ticks_per_unit[0], self._ticks_per_unit[1])
        return 0 if rest or ticks > MAX_PRICE else ticks

    def _frame(self, kind: Kind, **fields: int) -> bytes:
        return commands.general(kind, self._instrument, **fields)

    def _new(self, order_id: int, side: int, size: int, ticks: int, tif: int = 0) -> bytes:
        terms = {"client_order_id": order_id, "side": side, "quantity": size, "price": ticks}
        return self._frame(Kind.NEW, tif=tif, stp=SelfTrade.NONE, **terms)

    def _enter(self, message: Message, phase: Phase) -> Iterator[Cue]:
        if phase != self._phase:
            self._phase = phase
            yield Cue(message.time_ns, self._frame(Kind.PHASE, phase=phase))

    def _open(self) -> Iterator[Cue]:
        """The seeds go first at each price, as the file may execute them, and never the rest."""
        recording = self._recording
        if recording.opening:
            for seed in recording.opening_seeds():
                yield from self._seed(seed._replace(time_ns=recording.start_ns))
        for order in recording.opening:
            if not self.obstacle(order):
                yield from (cue._replace(is_opening=True) for cue in self._change(order))

    def _seed(self, message: Message) -> Iterator[Cue]:
        """Nasdaq numbers orders as they come, so a seed came before any with a later id."""
        while self._seeds and self._seeds[0].order_id <= message.order_id:
            seed = self._seeds.popleft()._replace(time_ns=message.time_ns)
            if not self.obstacle(seed):
                yield from self._change(seed, is_seed=True)

    def _change(self, message: Message, is_seed: bool = False) -> Iterator[Cue]:
        time_ns, kind, order_id, shares, _, side, _ = message
        size = self._units(shares)
        if kind != Type.DELETE and self._phase == Phase.HALT:  # a halt here would refuse it
            yield from self._enter(message, Phase.AUCTION)
        if kind == Type.ADD:
            frame = self._new(order_id, side, size, self._ticks(message))
        elif kind == Type.REDUCE:
            flags = Flag.REDUCE_BY | Flag.KEEP_PRICE
            frame = self._frame(Kind.MODIFY, client_order_id=order_id, quantity=size, flags=flags)
        else:
            frame = commands.cancel(self._instrument, order_id, 0)
        yield Cue(time_ns, frame, is_seed=is_seed)

    def _execute(self, run: list[Message]) -> Iterator[Cue]:
        """Executions with one time and side were one incoming order."""
        if played := [each for each in run if not self.obstacle(each)]:
            first = played[0]
            expected = tuple(
                (each.order_id, self._units(each.size), self._ticks(each)) for each in played
            )
            limit = (min if first.side == BUY else max)(ticks for *_, ticks in expected)
            size = sum(units for _, units, _ in expected)
            yield from self._enter(first, Phase.OPEN)
            frame = self._new(MAX_ORDER_ID, 1 - first.side, size, limit, TimeInForce.IOC)
            yield Cue(first.time_ns, frame, expected)
        # If the fill went to another order, the file will never delete this one.
        for each in run:
            if each.ends:
                frame = commands.cancel(self._instrument, each.order_id, 0)
                yield Cue(each.time_ns, frame, is_tidying=True)
