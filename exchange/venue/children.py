"""The venue's processes. They are forked, so they share the rings and the loaded machine code."""

import contextlib
import fcntl
import os
import signal
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, Protocol

from exchange_protocol.errors import ExchangeError
from ringbuf.background import STOP
from ringbuf.limits import explain, limit_behind

CRASH_LOOP = 8  # deaths of one process...
CRASH_LOOP_S = 20.0  # ...within this time end the venue
READY = b"+"
TERMINATED = b"\0"  # it has had SIGTERM, and waits for STOP
FATAL = b"!"  # followed by a cause that a restart cannot mend

SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


class Service(Protocol):
    """What a process runs. It calls `ready` once it serves, and returns when `running` is unset."""

    running: bool

    def run(self, ready: Callable[[], None]) -> None: ...


class Child:
    """Two pipes join it to the supervisor. Each learns of the other's end when one closes."""

    def __init__(self, name: str, create: Callable[[], Service]) -> None:
        self.name = name
        self.pid = 0
        self.is_ready = False
        self.news = -1  # what the child says
        self._lifeline = -1
        self.hung_for: float | None = None  # seconds, once it has been killed for that
        self._said = b""
        self._create = create
        self._deaths: deque[float] = deque(maxlen=CRASH_LOOP)

    def start(self, siblings: list["Child"], on_orphaned: Callable[[], None]) -> None:
        (self.news, speak), (listen, self._lifeline) = os.pipe(), os.pipe()
        self.is_ready, self._said = False, b""
        sys.stdout.flush()
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)  # until the child has its own handlers
        self.pid = os.fork()
        if self.pid == 0:
            for child in {self, *siblings}:
                child.close_pipes()
            self._live(speak, listen, on_orphaned)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        os.close(speak)
        os.close(listen)

    def close_pipes(self) -> None:
        for end in (self.news, self._lifeline):
            if end >= 0:
                os.close(end)
        self.news = self._lifeline = -1

    def hear(self, is_stopping: Callable[[], bool]) -> bool:
        """Read what the child says. False once it has ended."""
        data = os.read(self.news, 4096)
        if TERMINATED in data and not is_stopping():
            os.kill(self.pid, STOP)
        self._said += data.replace(TERMINATED, b"")
        self.is_ready = self._said.startswith(READY)
        return bool(data)

    def reap(self) -> str:
        """Collect a child that has ended, and say how it did."""
        code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        self.pid = 0
        self.close_pipes()
        self._deaths.append(time.monotonic())
        if code == -signal.SIGBUS:  # a mapped file could not grow
            self._said += FATAL + f"the {self.name} ran out of disk space".encode()
        if hung_for := self.hung_for:
            self.hung_for = None
            return f"made no progress for {hung_for:g} s"
        killer = next((each.name for each in signal.Signals if each == -code), f"signal {-code}")
        return f"was killed by {killer}" if code < 0 else f"exited with {code}"

    def reason_to_give_up(self, how: str) -> str | None:
        if FATAL in self._said:
            return self._said.partition(FATAL)[2].decode(errors="replace")
        if len(self._deaths) == CRASH_LOOP and self._deaths[-1] - self._deaths[0] < CRASH_LOOP_S:
            often = f"{CRASH_LOOP} times in {CRASH_LOOP_S:g} s"
            return f"crash loop: the {self.name} died {often}; the last time it {how}"
        return None

    def _live(self, speak: int, listen: int, on_orphaned: Callable[[], None]) -> NoReturn:
        def say(words: bytes) -> None:
            with contextlib.suppress(BrokenPipeError):
                os.write(speak, words)

        code, is_serving = 1, False
        try:
            signal.signal(signal.SIGTERM, lambda *_: say(TERMINATED))
            self._leave_with_supervisor(listen, on_orphaned)
            with contextlib.suppress(OSError):
                Path("/proc/self/comm").write_text(self.name.replace(" ", "-"))
            service = self._create()
            signal.signal(STOP, lambda *_: setattr(service, "running", False))
            is_serving = True
            service.run(lambda: say(READY))
            code = 0
        except ExchangeError as error:
            say(FATAL + str(error).encode())
        except BaseException as error:
            if isinstance(error, OSError | MemoryError) and limit_behind(error) and not is_serving:
                say(FATAL + f"the {self.name} cannot start ({explain(error)})".encode())
            else:
                traceback.print_exc()
        finally:
            os._exit(code)

    @staticmethod
    def _leave_with_supervisor(listen: int, on_orphaned: Callable[[], None]) -> None:
        def check(*_: object) -> None:
            with contextlib.suppress(BlockingIOError):
                os.read(listen, 1)  # nothing is ever written, so this returns only at its close
                on_orphaned()
                os._exit(1)

        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGIO, check)
        for from_terminal in (signal.SIGINT, signal.SIGHUP):  # the supervisor stops all in order
            signal.signal(from_terminal, signal.SIG_IGN)
        signal.signal(STOP, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {*SIGNALS, STOP, signal.SIGIO})
        fcntl.fcntl(listen, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(listen, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
        check()
