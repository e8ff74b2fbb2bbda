import contextlib
import importlib.util
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE, STDOUT

import pytest

from exchange import Venue
from exchange.bridges.fix.store import Store
from tests.exchange.bridges.fix import trader


@pytest.fixture(scope="session")
def engine():
    """The command that starts engine.py, or None where QuickFIX is not installed."""
    path = Path(__file__).with_name("engine.py")
    return [sys.executable, "-P", path] if importlib.util.find_spec("quickfix") else None


@pytest.fixture(scope="session")
def complaints(engine):
    """QuickFIX's complaints about some messages. It has none where it is not installed."""
    judges = []

    def verdict(raw):
        if not judges:
            pipes = {"stdin": PIPE, "stdout": PIPE, "stderr": STDOUT}
            judges.append(subprocess.Popen([*engine, "judge"], bufsize=0, **pipes))
        judges[0].stdin.write(raw.hex().encode() + b"\n")
        if (said := judges[0].stdout.readline()) != b"ok\n":
            return said + judges.pop().communicate()[0], raw
        return None

    yield lambda frames: list(filter(None, map(verdict, frames))) if engine else []
    for judge in judges:
        judge.communicate()


@pytest.fixture(scope="module")
def own_venue():
    """For any CompID, a fixed account, and kills, which could add up to a crash loop."""
    with Venue("AAPL,MSFT", fix={"comp_id": "*"}) as venue:
        yield venue


@pytest.fixture
def connect(complaints):
    """Makes Traders. Afterwards, all that they read must pass QuickFIX's dictionaries."""
    made = []
    trader.heard.clear()
    yield lambda *given, **header: made.append(trader.Trader(*given, **header)) or made[-1]
    for each in made:
        each.close()
    assert complaints(trader.heard[:1000]) == []


@pytest.fixture
def fix(venue, connect):
    """A new account, logged on to the shared venue."""
    return connect(venue).log_on()


@pytest.fixture
def bob(venue):
    with venue.client("bob") as client:
        yield client


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(Store(tmp_path, sync=False, retention=100)) as opened:
        yield opened
