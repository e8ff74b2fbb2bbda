"""What each of a venue's processes is made of, and the cores that it may use."""

import functools
from dataclasses import dataclass

import psutil

from exchange.history.bars import BarHistory
from exchange.history.process import History
from exchange.sim.process import Simulator
from exchange.venue import plan
from exchange.venue.archives import Archives
from exchange.venue.children import Service
from exchange.venue.data_folder import DataFolder, Manifest
from exchange.venue.timing import Timing
from exchange.venue.watchdog import Watchdog
from exchange_protocol.frames import Lineage
from exchange_protocol.settings import Settings
from gateway.accounts import read_names
from gateway.server import Gateway
from marketdata.server import MarketData
from matcher.shard import Shard
from ringbuf import jit
from ringbuf.clock import venue_time
from ringbuf.jit import Array
from ringbuf.wiring import Wiring


@dataclass(frozen=True)
class Services:
    """The supervisor makes these parts. Each method is called in the child that it is for."""

    settings: Settings
    cores: list[int | None]  # by shard
    ports: plan.Ports
    address: str  # the gateway's
    folder: DataFolder
    manifest: Manifest
    archives: Archives
    wiring: Wiring
    timing: Timing
    is_up: Array
    watchdog: Watchdog

    def _keep_off_matchers(self) -> None:
        spare = sorted(set(plan.allowed_cores()) - set(self.cores))
        if plan.CAN_PIN and len(spare) >= 2:
            psutil.Process().cpu_affinity(spare)

    def matcher(self, shard: int) -> Service:
        if (core := self.cores[shard]) is not None:
            psutil.Process().cpu_affinity([core])
        return Shard(
            self.settings,
            self.wiring,
            self.folder.journal,
            self.manifest.run,
            shard,
            self.watchdog.heartbeat(f"matcher {shard}"),
        )

    def gateway(self) -> Service:
        self._keep_off_matchers()
        return Gateway(
            self.settings,
            self.wiring,
            self.folder.path,
            self.archives.reports,
            Lineage(self.manifest.epoch, self.manifest.run_ids),
            self.ports.venue,
            self.watchdog.heartbeat("gateway"),
        )

    def market_data(self) -> Service:
        self._keep_off_matchers()
        return MarketData(
            self.settings,
            self.wiring,
            self.folder.path,
            self.archives.trades,
            Lineage(self.manifest.epoch, self.manifest.run_ids),
            self.ports.feed,
            self.ports.itch_rerequest,
            self.watchdog.heartbeat("marketdata"),
        )

    def history(self) -> Service:
        self._keep_off_matchers()
        folder = self.folder.path
        recordings = self.timing.recordings.items()
        files = {symbol: (each.seconds, each.before) for symbol, each in recordings}
        return History(
            self.settings,
            self.wiring,
            folder,
            self.archives.reports,
            self.manifest.epoch,
            functools.partial(read_names, folder),
            self.watchdog.heartbeat("history"),
            BarHistory(self.settings, self.wiring, folder, files),
        )

    def bridges(self) -> Service:
        from exchange.bridges.context import Context
        from exchange.bridges.process import Bridges

        self._keep_off_matchers()
        ports = self.ports
        return Bridges(
            Context(
                self.settings,
                self.address,
                self.folder.path,
                ports.http,
                ports.fix,
                self.watchdog.stuck,
                functools.partial(jit.machine_code(venue_time), self.wiring.clock),
            ),
            self.watchdog.heartbeat("bridges"),
        )

    def simulator(self) -> Service:
        self._keep_off_matchers()
        return Simulator(
            self.settings,
            self.address,
            self.watchdog.heartbeat("simulator"),
            self.timing.pace(),
            self.timing.recordings,
            self.wiring.directions[1],
            self.is_up,
        )
