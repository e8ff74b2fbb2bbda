"""What tests of several packages share."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from exchange import COMMAND, Kind, Rejected

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = ["exchange", "exchange_protocol", "gateway", "marketdata", "matcher", "ringbuf"]
EXCHANGE = [sys.executable, "-P", "-m", "exchange"]
PATIENCE = 60  # seconds; only a failing test waits this long


def environment(**extra):
    """For a child that must import this checkout, and no venue but the one it is given."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("EXCHANGE_")}
    return {**inherited, "PYTHONPATH": str(ROOT), **extra}


def run(*arguments, venue=None, status=0, **options):
    """Run the command, check its exit status, and return the finished process."""
    env = environment(EXCHANGE_VENUE=venue.address) if venue else environment()
    options = {"capture_output": True, "text": True, "timeout": 200, "env": env, **options}
    done = subprocess.run([*EXCHANGE, *map(str, arguments)], **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in str(done.stderr)
    return done


def complaint(*arguments, status=1, **options):
    """The one line with which the command refuses."""
    (line,) = run(*arguments, status=status, **options).stderr.splitlines()
    return line


def wait_for(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def pids(venue):
    """The venue's children by name: "gateway", "marketdata", "bridges", "matcher 0" and so on."""
    listed = venue.ready["pids"]
    matchers = {f"matcher {shard}": pid for shard, pid in enumerate(listed.pop("matchers"))}
    return {**listed, **matchers}


def kill(venue, name):
    """Kill one process with SIGKILL, and wait until the supervisor has started another."""
    old = pids(venue)[name]
    os.kill(old, signal.SIGKILL)
    wait_for(lambda: pids(venue)[name] != old, f"a new {name}")


def kill_everything(venue):
    """End the whole venue at one instant, as a crash would."""
    everyone = [venue.pid, *pids(venue).values()]
    os.killpg(venue.pid, signal.SIGKILL)
    wait_for(lambda: all(map(has_ended, everyone)), "the venue's processes to end")
    venue.close()


def outside_data(name, *other_forms):
    """A file of public data that is too large to ship, from EXCHANGE_DATA or ../shared/data."""
    folder = Path(os.environ.get("EXCHANGE_DATA") or ROOT.parent / "shared" / "data")
    found = [folder / each for each in (name, *other_forms) if (folder / each).exists()]
    if not found:
        pytest.skip(f"{name} is not there: see docs/testing.md")
    return found[0]


@contextlib.contextmanager
def refused(reason):
    with pytest.raises(Rejected) as caught:
        yield caught
    assert caught.value.reason == reason


def orders(count, first_id=1, **fields):
    """A batch of new orders: by default, buys of 1 in the first symbol."""
    batch = np.zeros(count, COMMAND)
    batch["kind"], batch["quantity"] = Kind.NEW, 1
    batch["client_order_id"] = np.arange(first_id, first_id + count)
    for name, value in fields.items():
        batch[name] = value
    return batch


@contextlib.contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)
