"""Real QuickFIX as the initiator, from the settings file that is shipped."""

import subprocess
import sys

import pytest

from exchange.bridges.fix.versions import VERSIONS
from tests.exchange.bridges.fix.rig import Rig
from tests.exchange.bridges.fix.trader import Fields, frame
from tests.support import PATIENCE, ROOT, environment, kill

SETTINGS = ROOT / "config" / "quickfix-initiator.cfg"
WHEN = "60=20260101-00:00:00"


@pytest.fixture(autouse=True)
def _needs_quickfix(engine):
    if not engine:
        pytest.skip("QuickFIX is not installed: it has no wheel for this platform")


@pytest.fixture
def venue(own_venue):
    own_venue.reset()
    return own_venue


class Initiator:
    def __init__(self, process):
        self.process = process
        self.accepted, self.sent = [], []

    def tell(self, line):
        self.process.stdin.write(line.encode() + b"\n")
        self.process.stdin.flush()

    def until(self, wanted):
        """Read on to "logon", "logout", or the next message of a type that passed validation."""
        while line := self.process.stdout.readline().rstrip(b"\n"):
            word, _, raw = line.partition(b" ")
            if raw:
                (self.accepted if word == b"in" else self.sent).append(Fields(raw))
            if word == b"out":
                assert self.sent[-1][35] not in "3j", "QuickFIX rejected a message"
            if word.decode() == wanted or (word == b"in" and self.accepted[-1][35] == wanted):
                return self.accepted[-1]
        raise AssertionError("QuickFIX has ended")

    def ask(self, message, kind, expected):
        self.tell(f"send {message}")
        return self.until(kind).check(expected)


@pytest.fixture
def start(engine, venue, tmp_path):
    started = []

    def start(*overrides, settings=SETTINGS):
        port = venue.fix_address.rpartition(":")[2]
        command = [*engine, "trade", settings, f"SocketConnectPort={port}", *overrides]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        started.append(subprocess.Popen(command, cwd=tmp_path, **pipes))
        initiator = Initiator(started[-1])
        initiator.until("logon")
        return initiator

    yield start
    for process in started:
        process.communicate(timeout=PATIENCE)


def test_it_accepts_every_type_of_message(start, bob):
    alice = start()
    alice.ask("V|262=m|263=1|264=0|265=1|267=3|269=0|269=1|269=2|146=1|55=AAPL", "W", "262=m")
    alice.ask(f"D|11=a|55=AAPL|54=1|40=2|38=100|44=10|{WHEN}", "8", "150=0|11=a")
    bob.submit("AAPL", "sell", 40, "10")
    alice.until("8").check("150=F|14=40")
    alice.ask(f"G|11=b|41=a|55=AAPL|54=1|40=2|38=90|44=9|{WHEN}", "8", "150=5|151=50")
    alice.ask("H|11=b|55=AAPL|54=1", "8", "150=I|39=1")
    alice.ask(f"F|11=c|41=b|55=AAPL|54=1|{WHEN}", "8", "150=4")
    alice.ask(f"F|11=d|41=b|55=AAPL|54=1|{WHEN}", "9", "102=0")
    alice.ask(f"q|11=e|530=7|{WHEN}", "r", "533=0")
    alice.ask("V|262=n|263=0|264=0|267=1|269=0|146=1|55=NOPE", "Y", "281=0")
    alice.ask("D|11=f", "3", "373=1")
    alice.ask("R|131=q", "j", "380=3")
    alice.ask("1|112=hello", "0", "112=hello")
    while not any(each[35] == "X" for each in alice.accepted):
        alice.until("X")

    alice.tell("skip 3")
    alice.ask(f"D|11=g|55=MSFT|54=1|40=2|38=1|44=1|{WHEN}", "2", "16=0")
    alice.until("8").check("150=0|11=g")
    alice.ask(f"F|11=h|41=g|55=MSFT|54=1|{WHEN}", "8", "150=4")
    alice.tell("logout")
    alice.until("logout").check("35=5|58=")
    assert {each[35] for each in alice.accepted} == set("023589AWXYjr")


@pytest.mark.parametrize("version", VERSIONS)
def test_each_version_under_another_comp_id(start, venue, bob, tmp_path, version):
    settings = tmp_path / "settings.cfg"
    text = SETTINGS.read_text().replace("FIX.4.4", version).replace("=EXCHANGE", "=EXECUTOR")
    settings.write_text(f"{text}DefaultApplVerID=FIX.5.0SP2\n")
    alice, is_42 = start(settings=settings), version == "FIX.4.2"
    order = f"21=1|55=AAPL|54=1|40=2|{WHEN}"
    alice.ask(f"D|115=fund|11=a|{order}|38=100|44=10", "8", f"8={version}|150=0|49=EXECUTOR")
    alice.ask(f"G|11=b|41=a|{order}|44=11", "8", f"150=5|39={5 if is_42 else 0}|38=100")
    bob.submit("AAPL", "sell", 40, "10")
    alice.until("8").check("128=fund|14=40|" + ("150=1|20=0" if is_42 else "150=F|20="))
    alice.ask("H|11=b|55=AAPL|54=1", "8", "150=1|20=3" if is_42 else "150=I")
    alice.ask("V|262=m|263=0|264=0|267=2|269=0|269=2|146=1|55=AAPL", "W", "268=2")
    alice.ask(f"D|11=c|{order}|38=0.5|44=1", "8", f"103={0 if is_42 else 13}")
    alice.ask(f"F|11=a|41=b|55=AAPL|54=1|{WHEN}", "9", f"102={2 if is_42 else 6}")
    alice.ask("g|335=g|263=0", "h", "340=2")
    if not is_42:
        alice.ask("x|320=x|559=4", "y", "146=2")
        alice.ask("AF|584=m|585=7", "8", "911=1|11=b")
        alice.ask(f"AN|710=p|724=0|1=a|581=1|715=20260101|{WHEN}", "AP", "704=40")
        alice.ask(f"q|11=q|530=1|55=MSFT|{WHEN}", "r", "533=0")
    venue.skip_next("alice")
    venue.garble_next("alice")
    for name in "def":
        alice.tell(f"send D|11={name}|{order}|38=1|44=1")
    reports = [alice.until("8") for _ in range(3)]
    assert [each[11] for each in reports] == list("def")
    reports[0].check("43=Y")
    bob.set_phase("MSFT", "halt")
    alice.until("f").check("55=MSFT|326=2")
    alice.tell("logout")
    alice.until("logout").check("35=5|58=")


@pytest.mark.slow
def test_it_recovers_from_a_killed_bridge_and_from_lost_messages(start, venue, bob):
    first = start()
    first.ask(f"D|11=k|55=AAPL|54=1|40=2|38=40|44=10|{WHEN}", "8", "150=0")
    first.tell("logout")
    first.until("logout")
    first.process.kill()
    alice = start("ResetOnLogon=N")
    kill(venue, "bridges")
    bob.submit("AAPL", "sell", 40, "10")
    alice.until("8").check("150=F|11=k|14=40")
    alice.ask("H|11=k|55=AAPL|54=1", "8", "150=I|14=40")
    alice.tell("forget 1")
    alice.ask("1|112=x", "4", "123=Y")
    while alice.until("8").check("43=Y")[150] != "F":
        pass
    assert not [each for each in alice.sent if each[35] == "5" or 141 in each]


def test_its_dictionary_passes_a_test_request_and_fails_bad_messages(complaints, store):
    rig = Rig(store)
    rig.log_on()
    rig.now += 36
    rig.session.tick()
    assert b"35=1" in rig.session.outgoing
    assert complaints([bytes(rig.session.outgoing)]) == []
    assert len(complaints([frame("1", 1), frame("0", 1, "44=1")])) == 2


@pytest.mark.slow
def test_the_example(venue, tmp_path):
    command = [sys.executable, ROOT / "examples" / "fix_order.py", venue.fix_address]
    options = {"capture_output": True, "text": True, "timeout": PATIENCE, "env": environment()}
    done = subprocess.run(command, cwd=tmp_path, **options)
    assert done.stdout.splitlines() == [
        "OrdStatus=0 LeavesQty=100",
        "OrdStatus=4 LeavesQty=0 canceled at the account's request",
    ], done.stderr
    assert done.returncode == 0
