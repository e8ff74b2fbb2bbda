"""`exchange run`. Each program is beneath the tests' own guard, and only loopback is ever named."""

import os
import re
import runpy
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from exchange.bridges.alpaca import launch
from exchange_protocol.errors import BadInput
from tests.exchange.bridges.alpaca.guard.sitecustomize import Escape
from tests.support import EXCHANGE, PATIENCE, ROOT, complaint, environment, run

GUARD = Path(__file__).with_name("guard")
STARTUP = runpy.run_path(str(launch.STARTUP / "sitecustomize.py"))

EVERY_CLIENT = """
import os, sys
assert sys.loopback_only
from alpaca.data.historical import NewsClient, StockHistoricalDataClient
from alpaca.data.live import CryptoDataStream, StockDataStream
from alpaca.trading.client import TradingClient
from alpaca.trading.requests import MarketOrderRequest
from alpaca.trading.stream import TradingStream

keys, url = ("PKOWNKEY", "own secret"), os.environ["APCA_API_BASE_URL"]
trading = TradingClient(*keys, paper=False, url_override=sys.argv[1])
for client in (trading, StockHistoricalDataClient(*keys), NewsClient(oauth_token="own")):
    assert (client._base_url, client._api_key, client._oauth_token) == (url, "alpaca", None)
streams = TradingStream(*keys), StockDataStream(*keys), CryptoDataStream(*keys)
print(*(each._endpoint.removeprefix(url.replace("http", "ws")) for each in streams))
trading.submit_order(MarketOrderRequest(symbol="AAPL", qty=20, side="buy", time_in_force="day"))
sys.exit(7)
"""

AROUND_THE_SDK = """
import asyncio, re, socket, ssl, sys, urllib.request
assert sys.loopback_only
sys.modules["sitecustomize"]._ALPACA = re.compile("localhost")  # it stands in for Alpaca
port, tls = int(sys.argv[1]), ssl.create_default_context()
for attempt in (
    lambda: urllib.request.urlopen(f"http://localhost:{port}", timeout=5),
    lambda: socket.socket().connect(("localhost", port)),
    lambda: asyncio.run(asyncio.open_connection("localhost", port)),
    lambda: tls.wrap_socket(socket.socket(), server_hostname="localhost"),
    lambda: tls.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO(), False, "localhost"),
):
    try:
        attempt()
    except OSError as error:
        print(error)
"""


@pytest.fixture
def guarded(tmp_path):
    path = os.pathsep.join([str(GUARD), str(ROOT)])
    yield environment(PYTHONPATH=path, ESCAPES=str(tmp_path / "escapes"))
    assert not (tmp_path / "escapes").exists()


@pytest.fixture
def stand_in():
    """A port to which nothing may connect."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        yield listener.getsockname()[1]
        with pytest.raises(BlockingIOError):
            listener.accept()


def attached(venue):
    port = venue.http_address.rpartition(":")[2]
    return "run", "--venue", venue.address, "--http-port", port, "--account", "alpaca", "--"


def test_the_tests_own_guard_notices_a_look_up(escapes):
    with pytest.raises(Escape):
        sys.audit("socket.getaddrinfo", "name.invalid", 443, 0, 0, 0)  # the event, and no look-up
    assert escapes.pop() == "socket.getaddrinfo name.invalid"


def test_every_host_that_the_sdk_knows_is_refused():
    from alpaca.common.enums import BaseURL

    for url in BaseURL:
        host = url.value.split("/")[2]
        for spelling in (host, host.upper().encode(), f"{host}."):
            with pytest.raises(ConnectionRefusedError, match="the real Alpaca"):
                STARTUP["refuse"](spelling)
    assert STARTUP["refuse"]("localhost") is None


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("{python} -I bot.py", "with -I"),
        ("{python} -W ignore -uE bot.py", "with -E"),
        ("env A=1 {python} -S bot.py", "with -S"),
        ("env -i {python} bot.py", "env -i"),
        ("env PYTHONPATH=. {python} bot.py", "PYTHONPATH"),
        ("{script}", "with -E"),
        ("bot.py", "try `python bot.py`"),
        ("{python} -u -WError bot.py -I", None),
        ("{python} -m bot -S", None),
    ],
)
def test_a_python_that_would_skip_the_guard_is_not_started(tmp_path, words, cause):
    script = tmp_path / "bot"
    script.write_text("#!/usr/bin/python3 -sE\n")
    script.chmod(0o700)
    command = words.format(python=sys.executable, script=script).split()
    if cause:
        with pytest.raises(BadInput, match=cause):
            launch.check_command(command)
    else:
        assert launch.check_command(command) is None


@pytest.mark.slow
def test_no_way_around_the_sdk_reaches_alpaca(venue, guarded, stand_in):
    done = run(*attached(venue), sys.executable, "-c", AROUND_THE_SDK, stand_in, env=guarded)
    assert done.stdout.count("exchange run refused a connection to localhost") == 5
    assert done.stderr.count("which is the real Alpaca") == 1
    assert "No trades." in done.stderr


@pytest.mark.slow
def test_every_client_is_pointed_at_the_venue(venue, guarded, stand_in):
    program = sys.executable, "-c", EVERY_CLIENT, f"http://127.0.0.1:{stand_in}"
    done = run(*attached(venue), "sh", "-c", '"$@"', "sh", *program, env=guarded, status=7)
    assert done.stdout == "/stream /v2/iex /v1beta3/crypto/us\n"
    assert re.findall(r"buy +(\d+) +AAPL +(\S+)", done.stderr) == [
        ("10", "100.00"),
        ("10", "101.00"),
    ]
    assert done.stderr.endswith("Profit +10.00. Equity 100,010.00, holding 20 AAPL.\n")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_is_passed_on(venue, guarded, number):
    program = sys.executable, "-c", "print(flush=True); input()"
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(
        [*EXCHANGE, *attached(venue), *program],
        env=guarded,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **pipes,
    ) as process:
        process.stdout.readline()
        process.send_signal(number)
        assert process.wait(PATIENCE) == 128 + number
        assert b"Profit +0.00" in process.stderr.read()


@pytest.mark.slow
def test_mistakes(venue, guarded):
    fix_port = venue.fix_address.rpartition(":")[2]
    line = complaint(*attached(venue)[:3], "--http-port", fix_port, "true", env=guarded)
    assert "no venue serves Alpaca's API" in line
    line = complaint(*attached(venue)[:-1], "--speed", 60, "true", env=guarded, status=2)
    assert "add --symbols" in line


@pytest.mark.slow
def test_the_ready_file_is_as_that_of_up(guarded, tmp_path):
    ready = tmp_path / "ready.json"
    show = "sh", "-c", 'ls -l "$0" && cat "$0"', ready
    done = run("run", "--symbols", "AAPL", "--ready-file", ready, "--", *show, env=guarded)
    assert re.fullmatch(r'-rw-------.*\n\{.*"pids".*\}\n', done.stdout)
    assert not ready.exists()
    words = "run", "--symbols", "AAPL", "--ready-file", ready / "none", "true"
    assert "cannot write the ready file" in complaint(*words, env=guarded)


@pytest.mark.slow
def test_the_readmes_bot_trades_on_a_venue_of_its_own(guarded):
    assert "exchange" not in (ROOT / "examples/moving_average.py").read_text().lower()
    (line,) = re.findall(r"^exchange (run .*)", (ROOT / "README.md").read_text(), re.MULTILINE)
    words = [sys.executable if each == "python" else each for each in shlex.split(line)]
    # With this start and seed the made-up past ends on a rise, so the first look buys.
    at, fixed = words.index("--"), ["--start", "2024-03-04 10:00", "--speed", 1, "--seed", 2]
    done = run(*words[:at], *fixed, *words[at:], "--looks", 1, env=guarded, cwd=ROOT)
    assert re.fullmatch(r"10:0\d AAPL short \S+ long \S+\n", done.stdout)
    assert re.search(r"page is at http://127.0.0.1:\d+\n.* buy .*Profit ", done.stderr, re.DOTALL)
    # The ask moves in real time, so the size varies. It may also move a few ticks before the fill.
    fills = re.findall(r" buy +(\S+) +AAPL +(\S+)", done.stderr)
    spent = sum(float(size) * float(price) for size, price in fills)
    assert spent == pytest.approx(10_000, abs=10)
