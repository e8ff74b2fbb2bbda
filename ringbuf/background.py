"""Work on a frozen copy of this process's memory, while the process itself goes on."""

import contextlib
import os
import resource
import signal
from collections.abc import Callable

from ringbuf.limits import explain

# A whole venue may get SIGTERM at once, but must stop in order. So the supervisor says when.
STOP = signal.SIGUSR1


def say(message: str) -> None:
    """A line in the venue's log, which may be a terminal that has gone."""
    with contextlib.suppress(OSError):
        os.write(2, f"exchange: {message}\n".encode(errors="replace"))


class Fork:
    """Runs `work` in a child that has no descriptor but the log and `keep`. Raises OSError."""

    def __init__(self, what: str, work: Callable[[], object], keep: int = 2) -> None:
        self.succeeded: bool | None = None
        self._pid = os.fork()
        if self._pid:
            return
        status = 1
        try:
            signal.set_wakeup_fd(-1)
            for each in (signal.SIGIO, signal.SIGTERM):  # whose handlers use closed descriptors
                signal.signal(each, signal.SIG_IGN)
            os.closerange(0, 2)
            os.closerange(3, keep)
            os.closerange(keep + 1, resource.getrlimit(resource.RLIMIT_NOFILE)[0])
            os.nice(5)
            if hasattr(os, "sched_setaffinity"):  # a matcher's own core is for matching
                os.sched_setaffinity(0, range(os.cpu_count() or 1))
            work()
            status = 0
        except BrokenPipeError:  # no one is waiting for it any more
            pass
        except (OSError, MemoryError) as error:
            say(f"cannot {what} ({explain(error)})")
        finally:
            os._exit(status)

    def has_ended(self) -> bool:
        """One that has been stopped is ended, as no one else watches it and it can be redone."""
        if self.succeeded is None:
            pid, status = os.waitpid(self._pid, os.WNOHANG | os.WUNTRACED)
            if pid and os.WIFSTOPPED(status):
                self.end()
            elif pid:
                self.succeeded = status == 0
        return self.succeeded is not None

    def end(self) -> None:
        if self.succeeded is None:
            os.kill(self._pid, signal.SIGKILL)
            self.succeeded = os.waitpid(self._pid, 0)[1] == 0
