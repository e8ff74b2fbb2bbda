"""One matcher against two, fed straight from their rings, with no gateway and no sockets."""

import contextlib
import time

import numpy as np

from bench.measure import Effort, alternate, ratio, run_alone, seconds, spread, table
from bench.processes import FORK, elsewhere, pinned, symbols
from exchange.files.config import load_settings
from exchange.load.flow import Flow, Mix, Target
from exchange.venue import machine_code, plan
from exchange.venue.data_folder import DataFolder
from exchange.venue.recovery import Recovery
from matcher.shard import Shard
from ringbuf.ring import write
from ringbuf.wiring import Wiring


def _fill(wiring: Wiring, shard: int, count: int) -> None:
    """Put a whole run in the ring beforehand, so that no feeder competes for the two cores."""
    flow = Flow([Target(shard, 1, 10_000)], Mix(), 0, shard, count)
    while write(wiring.commands, shard, flow.cycle):
        flow.cycle["client_order_id"] += flow.adds


def _rate(shards: int, count: int) -> float:
    """Million messages a second in all, journal included."""
    rings = {"commands": count, "reports": 2 * count, "events": 2 * count}
    settings = load_settings(
        symbols=symbols(shards), shards=shards, rings=rings, journal={"segment_mb": 4096}
    )
    folder = DataFolder(None, sync=False)
    recovery = Recovery(folder, settings)
    manifest, _ = recovery.begin_run()
    wiring, gate = plan.create_wiring(recovery.settings), FORK.Barrier(shards + 1)

    def match(shard: int) -> None:
        with pinned(shard):
            matcher = Shard(
                recovery.settings, wiring, folder.journal, manifest.run, shard, np.zeros(1, "i8")
            )
            for rings in (wiring.commands, wiring.reports, wiring.events):
                rings.slots[shard]["kind"] |= 0  # so that no page is first touched on the clock
            gate.wait()
            matcher.run(gate.wait)

    def await_the_end() -> None:
        gate.wait()
        while (wiring.commands.controls["tail"] < count).any():
            time.sleep(0.001)

    with contextlib.ExitStack() as stack:
        stack.callback(folder.release)
        for shard in range(shards):
            _fill(wiring, shard, count)
            stack.enter_context(elsewhere(match, shard))
        gate.wait()
        return shards * count / seconds(await_the_end) / 1e6


def report(effort: Effort) -> None:
    """How matchers scale."""
    machine_code.load(itch=False)
    count = 2 ** effort.size(2**21).bit_length() // 2
    one, two = alternate(
        {"one": lambda: _rate(1, count), "two": lambda: _rate(2, count)}, effort.rounds
    ).values()
    row = [spread(one), spread(two), ratio(two, one)]
    table("Matchers fed from rings, in million messages a second", ["One", "Two", "Ratio"], [row])


if __name__ == "__main__":
    run_alone(report)
