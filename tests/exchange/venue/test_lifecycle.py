"""`exchange up` as a process: how it starts, what it runs, and how it ends."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from exchange import Client, Feed, Venue, VenueUnavailable
from exchange.files.config import load_settings
from exchange.load.run import Plan, run_load
from exchange.venue import plan
from tests.support import (
    EXCHANGE,
    PATIENCE,
    complaint,
    environment,
    has_ended,
    kill,
    pids,
    run,
    wait_for,
)
from tests.wire import Wire, command, login


@contextlib.contextmanager
def up(folder, *flags, **env):
    ready_file = folder / "ready.json"
    arguments = [
        *EXCHANGE,
        "up",
        "--symbols",
        "aapl, msft",
        "--port",
        "0",
        "--ready-file",
        ready_file,
        *flags,
    ]
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "process_group": 0,
    }
    with subprocess.Popen(
        arguments, env=environment(TMPDIR=str(folder), **env), **options
    ) as process:
        try:
            assert process.stdout.readline() == "The venue is up.\n", process.stderr.read()
            process.ready = json.loads(ready_file.read_text())
            process.children = [each.pid for each in psutil.Process(process.pid).children(True)]
            yield process
        finally:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_however_it_ends_it_leaves_nothing(tmp_path, how):
    with up(tmp_path) as venue:
        listed = venue.ready["pids"]
        assert {listed["gateway"], listed["marketdata"], *listed["matchers"]} < set(venue.children)
        (os.killpg if how == signal.SIGINT else os.kill)(venue.pid, how)
        assert venue.wait(PATIENCE) == (-how if how == signal.SIGKILL else 0)
        wait_for(lambda: all(map(has_ended, venue.children)))
        banner = venue.stdout.read()
        assert "Traceback" not in venue.stderr.read()
    assert list(tmp_path.iterdir()) == []
    for words in (venue.ready["venue"], venue.ready["fix"], ": AAPL", ": MSFT", "--simulate"):
        assert words in banner


@pytest.mark.slow
def test_the_folder_of_a_venue_that_was_killed_whole_goes_at_the_next_start(tmp_path):
    with up(tmp_path) as first:
        (folder,) = tmp_path.glob("exchange-data-*")
        with up(tmp_path) as second:
            assert folder.exists()
            second.terminate()
            second.wait()
        os.killpg(first.pid, signal.SIGKILL)
        wait_for(lambda: all(map(has_ended, first.children)))
    with up(tmp_path):
        assert not folder.exists()


@pytest.mark.slow
def test_stopping_answers_what_was_taken_and_ends_the_feed():
    with Venue("AAPL") as venue, Wire(venue.address, login(b"raw")) as wire:
        with Feed(venue.address, "AAPL", "depth", reconnect=1) as feed:
            wire.send(b"".join(command(id=n, quantity=1) for n in range(1000)))
            assert [wire.read().kind, wire.read().id] == [128, 0]
            os.kill(venue.pid, signal.SIGTERM)
            *reports, shutdown_notice = wire.until_closed()
            assert list(feed)[-1].bids[0].orders == len(reports) + 1
        assert shutdown_notice.payload == b"the venue has stopped"


@pytest.mark.slow
def test_a_venue_ends_with_the_program_that_started_it(tmp_path):
    script = "import exchange; v = exchange.Venue('A'); print(v.pid, flush=True); input()"
    options = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "env": environment(TMPDIR=str(tmp_path)),
    }
    with subprocess.Popen([sys.executable, "-c", script], **options) as owner:
        supervisor = int(owner.stdout.readline())
        owner.kill()
    wait_for(lambda: has_ended(supervisor))


@pytest.mark.skipif(not plan.CAN_PIN, reason="this system cannot pin")
def test_each_matcher_is_one_thread_on_one_core(venue):
    with venue.client() as client:
        for shard in client.status().shards:
            matcher = psutil.Process(shard.pid)
            assert (matcher.cpu_affinity(), matcher.num_threads()) == ([shard.core], 1)


@pytest.mark.parametrize(
    ("cores", "symbols", "shards"), [(1, 1, 1), (2, 8, 2), (8, 8, 6), (32, 3, 3)]
)
def test_default_shards(monkeypatch, cores, symbols, shards):
    monkeypatch.setattr(plan, "allowed_cores", lambda: list(range(cores)))
    settings = plan.assign_shards(load_settings(symbols=[f"S{n}" for n in range(symbols)]))
    assert {each.shard for each in settings.instruments} == set(range(shards))


def test_default_rings_fit_a_container_on_a_large_machine():
    wiring = plan.create_wiring(load_settings(symbols="A", shards=62))
    assert sum(rings.slots.nbytes for rings in wiring[:5]) < 40 * 2**20
    for bell in (wiring.gateway_bell, wiring.feed_bell, *wiring.matcher_bells):
        os.close(bell.listen)
        os.close(bell.ring)


@pytest.mark.slow
def test_a_thousand_symbols_beside_another_venue(venue):
    with Venue([f"S{n}" for n in range(1000)], shards=3) as large, Feed(large.address) as feed:
        assert len({next(feed).symbol for _ in range(1000)}) == 1000
        result, failure = run_load(large.address, Plan(50_000))
        assert (result.acknowledged, failure) == (50_000, None)
        with large.client() as one, venue.client() as other:
            assert (
                one.submit("S999", "buy", 1, 1).status == other.submit("AAPL", "buy", 1, 1).status
            )


@pytest.mark.slow
def test_children_never_compile(tmp_path):
    """The supervisor loads all machine code first, or a restart would stall the venue."""
    script = """
import os, sys, numba.core.dispatcher as dispatcher
supervisor, compile = os.getpid(), dispatcher.Dispatcher.compile
def noting(self, signature):
    if os.getpid() != supervisor and "up" in sys.argv and tuple(signature) not in self.overloads:
        print("compiled", self.py_func.__name__, file=sys.stderr, flush=True)
    return compile(self, signature)
dispatcher.Dispatcher.compile = noting
from exchange.venue import machine_code
from exchange.cli import main
machine_code.load(itch=False)
sys.argv[1:] = ["up", "--symbols", "A,B", "--port", "0"]
main()
"""
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "env": environment(),
    }
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **options) as venue:
        try:
            venue.stdout.readline()
            address = venue.stdout.readline().split()[1]
            run_load(address, Plan(5000, keep_orders=True))
            with Client(address) as client, Feed(address, None, "trades,depth,orders", history=5):
                (
                    client.order(1, "A"),
                    client.open_orders(),
                    client.positions(),
                    client.submit("A", "buy", 1, 1),
                    client.open_orders("A"),
                )
                client.set_phase(None, "auction")
        finally:
            venue.terminate()
        assert venue.stderr.read() == ""


@pytest.mark.slow
def test_a_crash_loop_ends_the_venue():
    with Venue("AAPL") as venue:
        for _ in range(7):
            kill(venue, "matcher 0")
        children = pids(venue)
        os.kill(children["matcher 0"], signal.SIGKILL)
        wait_for(lambda: all(map(has_ended, [venue.pid, *children.values()])))
        assert "crash loop: the matcher 0 died 8 times" in venue.log.splitlines()[-1]


@pytest.mark.slow
def test_mistakes_at_start_get_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} on 127.0.0.1 is already in use" in complaint(
            "up", "--symbols", "A", "--port", port
        )
    assert "--symbols AAPL,MSFT" in complaint("up")
    assert "ready file" in complaint("up", "--symbols", "A", "--port", 0, "--ready-file", tmp_path)
    with pytest.raises(VenueUnavailable, match="`cores` has 9999"):
        Venue("A", cores=[9999])


@pytest.mark.skipif(not Path("/dev/shm").is_dir(), reason="needs /dev/shm")
def test_too_little_shared_memory_is_explained():
    with pytest.raises(VenueUnavailable, match=r"cannot reserve .* shared memory.*--shm-size"):
        Venue("A", shards=256, rings={"commands": 2**26})


@pytest.mark.slow
def test_modules_of_the_user_with_our_names_break_nothing(tmp_path, venue):
    for name in ("config", "gateway", "marketdata"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    (tmp_path / "bot.py").write_text(
        "import sys\nfrom exchange import Client, Feed, Venue\n"
        "with Venue(['A']) as v, Client(v.address) as c, Feed(v.address, ['A']):\n"
        "    print(c.submit('A', 'buy', 1, 1).status, 'numba' in sys.modules)\n"
    )
    options = {"cwd": tmp_path, "env": environment(), "capture_output": True, "text": True}
    assert subprocess.run([sys.executable, "bot.py"], **options).stdout == "open False\n"
    done = subprocess.run([sys.executable, "-m", "exchange", "journal", "."], **options)
    assert "not a data folder" in done.stderr


@pytest.mark.parametrize("name", ["matcher", "ringbuf", "exchange_protocol"])
@pytest.mark.parametrize(
    "use", ["from exchange import OrderBook", "from exchange.sim import Simulation; Simulation()"]
)
def test_a_module_of_the_user_that_hides_one_that_we_need_is_named(tmp_path, name, use):
    (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    (tmp_path / "bot.py").write_text(use)
    done = subprocess.run(
        [sys.executable, "bot.py"], cwd=tmp_path, env=environment(), capture_output=True, text=True
    )
    assert f"ImportError: {tmp_path / name}.py hides the package `{name}`" in done.stderr


@pytest.mark.slow
def test_a_cold_start_shows_its_progress_and_leaves_nothing_to_compile(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with Venue("A") as venue:
        assert "compiling, on this first run only: 0 of" in capsys.readouterr().err
        compiled = set(tmp_path.rglob("*"))
        assert run("load", "--messages", 100, venue=venue).stderr == ""
        assert run("match", input="LIMIT,BUY,1,1\nPRINT\n").stderr == ""
        assert set(tmp_path.rglob("*")) == compiled


@pytest.mark.slow
def test_sigterm_for_the_whole_group_is_a_clean_stop(tmp_path):
    with Venue("AAPL", data_dir=tmp_path) as venue, venue.client() as client:
        client.submit("AAPL", "buy", 1, 1)
        os.killpg(venue.pid, signal.SIGTERM)
        wait_for(lambda: has_ended(venue.pid))
    assert venue.log == ""
    with Venue(data_dir=tmp_path) as venue:
        assert "resumed 1 order " in venue.log and "replaying" not in venue.log


SIGNALS_ITSELF = """
import os, psutil, signal, subprocess, sys
from exchange.__main__ import main
from exchange.venue import recovery, services
from ringbuf import jit
from tests.support import wait_for

def simulator_waits():
    siblings = psutil.Process(os.getppid()).children()
    return any(each.raddr for sibling in siblings for each in sibling.net_connections())

class Finalized:
    def __del__(self):
        if os.getpid() != os.getpgid(0):  # in the gateway
            wait_for(simulator_waits)
        os.killpg(0, signal.SIGTERM)
        sum(range(9))  # its handler runs here, where an exception is lost

def signal_first(owner, name):
    then = getattr(owner, name)
    setattr(owner, name, lambda *given: (Finalized() and None) or then(*given))

signal_first(*eval(sys.argv.pop(1)))
quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
print(subprocess.Popen(["sleep", "60"], process_group=0, **quiet).pid, flush=True)
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "when", ["jit, 'prepare'", "recovery, 'Recovery'", "services.Services, 'gateway'"]
)
def test_sigterm_stops_it_at_any_stage_of_starting(tmp_path, when):
    done = subprocess.run(
        [sys.executable, "-c", SIGNALS_ITSELF, when, "up", "--symbols=A", "--simulate", "--port=0"],
        env=environment(TMPDIR=str(tmp_path)),
        process_group=0,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    bystander = int(done.stdout.split()[0])  # a child that the venue did not start
    assert not has_ended(bystander)
    os.kill(bystander, signal.SIGKILL)
    assert (done.returncode, list(tmp_path.iterdir())) == (0, [])
    assert "did not stop" not in done.stderr


@pytest.mark.slow
def test_it_stops_in_order_whatever_signals_its_parent_blocks():
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
    try:
        venue = Venue("AAPL")
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
    venue.close()
    assert venue.log == ""
