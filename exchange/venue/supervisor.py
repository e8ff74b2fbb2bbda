"""The life of a venue, from its settings to its last process."""

import contextlib
import functools
import gc
import os
import resource
import secrets
import selectors
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import msgspec
import psutil
from msgspec.structs import replace

from exchange.sim import mover
from exchange.sim.built_in import ACCOUNTS, own_account
from exchange.venue import archives, machine_code, plan, recovery
from exchange.venue.children import SIGNALS, Child
from exchange.venue.data_folder import DataFolder
from exchange.venue.services import Services
from exchange.venue.timing import Timing
from exchange.venue.watchdog import LOOK_S, Watchdog
from exchange_protocol.errors import BadInput, ExchangeError
from exchange_protocol.settings import MEGABYTE, AccountTerms, Settings, build_directory
from marketdata.itch.publisher import obstacle
from matcher.book import NEVER
from ringbuf import code_cache
from ringbuf.background import STOP, say
from ringbuf.files import make_folder, replace_file
from ringbuf.limits import explain
from ringbuf.memory import shared_array

STOP_S = 5.0  # for each stage of stopping, before SIGKILL


def _on_stop_signals(handle: Callable[[], object]) -> None:
    for each in SIGNALS:
        if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:  # as under nohup
            signal.signal(each, lambda *_: handle())


def _with_own_accounts(settings: Settings) -> Settings:
    """The simulated traders are ordinary accounts, which need tokens where others do."""
    is_limited = settings.needs_tokens or settings.account_defaults != AccountTerms()
    names = ACCOUNTS if settings.simulate else (mover.ACCOUNT,) * is_limited
    own = [
        own_account(
            name,
            settings.account_defaults,
            secrets.token_hex(16) if settings.needs_tokens else None,
        )
        for name in names
        if name not in {each.name for each in settings.accounts}
    ]
    # The mover's place is not taken from the users.
    limits = replace(settings.limits, accounts=settings.limits.accounts + (mover.ACCOUNT in names))
    return replace(settings, accounts=[*settings.accounts, *own], limits=limits)


class Supervisor:
    """`parent` is a descriptor whose closing stops the venue. `on_progress` follows compiling."""

    def __init__(
        self,
        settings: Settings,
        ready_file: Path | None,
        parent: int | None = None,
        on_progress: Callable[[int, int], None] | None = None,
    ) -> None:
        self.settings = _with_own_accounts(settings)
        self.addresses: dict[str, str] = {}
        self.cores: list[int | None] = []
        self._ready_file = ready_file
        self._parent = parent
        self._on_progress = on_progress
        self._children: list[Child] = []
        self._listed: list[int] = []  # the process ids in the ready file
        self._stopping = False
        self._failure: str | None = None

    def run(self, on_ready: Callable[[], object]) -> None:
        """Returns when told to stop. Raises ExchangeError if the venue cannot start or go on."""
        _on_stop_signals(self._unwind)
        with contextlib.suppress(ValueError, OSError):
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self._folder = DataFolder(self.settings.data_dir, self.settings.fsync)
        try:
            self._prepare()
            if not self._stopping:
                self._supervise(on_ready)
        except (OSError, MemoryError) as error:
            raise ExchangeError(f"the venue cannot go on ({explain(error)})") from None
        finally:
            archives.discard_drafts(self._folder.path)
            self._clear_up()
        if self._failure:
            raise ExchangeError(self._failure)

    def _unwind(self) -> NoReturn:
        self._stopping = True  # as a finalizer that is running would swallow the exception
        sys.exit(0)

    def _leave_at_once(self, inherited: list[psutil.Process]) -> NoReturn:
        """LLVM calls back into Python, and crashes if that raises. Nothing is stored yet."""
        for compiler in set(psutil.Process().children()) - set(inherited):
            compiler.kill()
            compiler.wait()
        self._clear_up()
        os._exit(0)

    def _prepare(self) -> None:
        self._ports = plan.open_ports(self.settings)
        self.addresses = {
            name: plan.address_of(port) for name, port in self._ports._asdict().items() if port
        }
        if self.settings.itch.destination:
            self.addresses["itch"] = self.settings.itch.destination
        self._write_ready_file(None)
        plan.assign_cores(plan.assign_shards(self.settings))  # refuse mistakes before compiling
        if not code_cache.can_write():
            mend = "set XDG_CACHE_HOME to a folder that can be written"
            say(f"cannot keep machine code in {code_cache.cache_home()}: {mend}")
        uses_itch = bool(self.settings.itch.destination or self.settings.itch.file)
        _on_stop_signals(functools.partial(self._leave_at_once, psutil.Process().children()))
        machine_code.load(uses_itch, self._on_progress)
        _on_stop_signals(self._unwind)
        found = recovery.Recovery(self._folder, self.settings)
        self.settings = replace(found.settings, feed_port=self._ports.feed.getsockname()[1])
        self.cores = plan.assign_cores(self.settings)
        self._timing, self._is_up = Timing(self.settings), shared_array("?", 1)
        self._wiring = plan.create_wiring(self.settings)._replace(
            clock=self._timing.open_clock(self._folder.path, found.time_ns)
        )
        found.time_ns = self._timing.pace().now_ns
        self._manifest, positions = found.begin_run()
        self._archives = found.archives
        self._wiring.reports.controls["head"] = self._wiring.reports.controls["tail"] = positions
        self._wiring.stats["next_expiry_ns"] = NEVER
        self._wiring.stats["core"] = [-1 if core is None else core for core in self.cores]
        if not plan.CAN_PIN:
            say("this system cannot pin processes to cores, so the matchers are not pinned")
        for instrument in build_directory(self.settings) if uses_itch else ():
            if why := obstacle(instrument):
                say(f"{instrument.symbol} is left out of ITCH: {why}")

    def _supervise(self, on_ready: Callable[[], object]) -> None:
        self._wake, wake_writer = os.pipe()
        os.set_blocking(wake_writer, False)
        signal.set_wakeup_fd(wake_writer)
        _on_stop_signals(lambda: setattr(self, "_stopping", True))
        names = [f"matcher {shard}" for shard in range(len(self.cores))]
        others = ["gateway", "marketdata", "history", "bridges", "simulator"]
        self._watchdog = Watchdog(names + others, self.settings.watchdog_seconds)
        make = Services(
            settings=self.settings,
            cores=self.cores,
            ports=self._ports,
            address=self.addresses["venue"],
            folder=self._folder,
            manifest=self._manifest,
            archives=self._archives,
            wiring=self._wiring,
            timing=self._timing,
            is_up=self._is_up,
            watchdog=self._watchdog,
        )
        matchers = [Child(name, functools.partial(make.matcher, n)) for n, name in enumerate(names)]
        rest = make.gateway, make.market_data, make.history, make.bridges, make.simulator
        gateway, feed, history, *clients = map(Child, others, rest)
        self._children = [*matchers, gateway, feed, history, *clients]
        gc.collect()
        gc.freeze()  # or the children's collectors would copy every page that they share
        try:
            for child in self._children:
                child.start(self._children, self._clear_up)
            self._watch(on_ready)
        finally:
            self._stopping = True
            self._wiring.shutdown_notice[0] = (self._failure or "").encode()
            for stage in (clients, [gateway], matchers, [feed], [history]):
                self._stop(stage)
        with contextlib.suppress(OSError, ValueError, ExchangeError):  # the next start can cope
            self._folder.mend(self._manifest)
            self._folder.write_manifest(
                replace(self._manifest, seal=archives.seal(self._folder.path))
            )

    def _watch(self, on_ready: Callable[[], object] | None) -> None:
        while not (self._stopping or self._failure):
            if on_ready and all(child.is_ready for child in self._children):
                self._is_up[0] = True
                self._write_ready_file(self._description())
                with contextlib.suppress(OSError):  # no one may be reading any more
                    on_ready()
                on_ready = None
            self._listen(LOOK_S)
            for child in self._watchdog.find_hung(self._children):
                if child.pid:
                    child.hung_for = self.settings.watchdog_seconds
                    os.kill(child.pid, signal.SIGKILL)
            if not on_ready:
                self._tend_files()

    def _tend_files(self) -> None:
        """None of this is worth ending the venue for, and what fails is tried at the next look."""
        with contextlib.suppress(OSError, ExchangeError):
            pids = [child.pid for child in self._children]
            if self._ready_file and (pids != self._listed or not self._ready_file.exists()):
                make_folder(self._ready_file.parent)
                self._write_ready_file(self._description())
                self._listed = pids
        with contextlib.suppress(OSError, ExchangeError):
            self._folder.mend(self._manifest)
            self._folder.prune(self._manifest.run, self.settings.journal.history_mb * MEGABYTE)

    def _listen(self, timeout: float) -> None:
        with selectors.PollSelector() as selector:
            for child in self._children:
                if child.pid:
                    selector.register(child.news, selectors.EVENT_READ, child)
            for descriptor in (self._wake, self._parent):
                if descriptor is not None:
                    selector.register(descriptor, selectors.EVENT_READ)
            heard = [key for key, _ in selector.select(timeout)]
        for key in heard:
            if key.data is None and not os.read(key.fd, 256):
                self._stopping, self._parent = True, None
        for key in heard:
            if key.data and not key.data.hear(lambda: self._stopping):
                self._on_exit(key.data)

    def _on_exit(self, child: Child) -> None:
        how = child.reap()
        self._failure = self._failure or child.reason_to_give_up(how)
        if not (self._stopping or self._failure):
            say(f"the {child.name} {how}; restarting it")
            child.start(self._children, self._clear_up)

    def _stop(self, stage: list[Child]) -> None:
        for each in (STOP, signal.SIGKILL):
            deadline = time.monotonic() + STOP_S
            for child in stage:
                if child.pid:
                    if each == signal.SIGKILL:
                        say(f"the {child.name} did not stop within {STOP_S:g} s, and is killed")
                    os.kill(child.pid, each)
                    os.kill(child.pid, signal.SIGCONT)
            while any(child.pid for child in stage) and time.monotonic() < deadline:
                self._listen(0.1)

    def _clear_up(self) -> None:
        with contextlib.suppress(BadInput):
            self._write_ready_file(None)
        for port in filter(None, self._ports) if self.addresses else ():
            port.close()  # deleting a folder takes descriptors, which may have run out
        self._folder.release()

    def _description(self) -> dict[str, Any]:
        pids = {child.name: child.pid for child in self._children}
        matchers = [pids.pop(f"matcher {shard}") for shard in range(len(self.cores))]
        nats = {"nats": True} if self.settings.nats else {}
        return {**self.addresses, **nats, "pids": {**pids, "matchers": matchers}}

    def _write_ready_file(self, content: dict[str, Any] | None) -> None:
        try:
            if self._ready_file and content:
                replace_file(self._ready_file, [msgspec.json.encode(content), b"\n"], sync=False)
            elif self._ready_file and self.addresses:  # with no ports, it may be another venue's
                self._ready_file.unlink(missing_ok=True)
        except OSError as error:
            raise BadInput(
                f"cannot write the ready file {self._ready_file}: {explain(error)}"
            ) from None
