"""Lists of servers, and TLS."""

import asyncio
import shutil
import subprocess

import pytest

from exchange import BadInput, Client, Feed, VenueUnavailable
from exchange.client.nats.address import Address
from exchange.client.nats.bus import Bus
from tests.exchange.bridges.nats.support import NatsServer, free_port, take, trade
from tests.support import EXCHANGE, PATIENCE, environment


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Two private CAs, and a certificate for 127.0.0.1 from the one called `ca`."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder = tmp_path_factory.mktemp("keys")
    authority = "-addext keyUsage=keyCertSign"
    signed = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1"
    signed += " -addext basicConstraints=CA:FALSE"
    for name, options in (("ca", authority), ("other", authority), ("server", signed)):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        command += f" -subj /CN={name} -keyout {name}.key -out {name}.pem {options}"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture(scope="module")
def secure(keys):
    config = f'tls {{cert_file: "{keys}/server.pem", key_file: "{keys}/server.key"}}\n'
    with NatsServer(keys, config + 'authorization {user: u, password: "se,cret"}') as server:
        yield server


def test_a_list_shares_a_login_and_never_shows_it():
    address = Address(" nats://a, NATS://u:p,w%40@[::1]:1 ,nats://v:x@c:2,")
    assert str(address) == "nats://a:4222,nats://[::1]:1,nats://c:2"
    logins = [(each.user, each.password) for each in address.servers]
    assert logins == [("u", "p,w@"), ("u", "p,w@"), ("v", "x")]


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("nats://u:secret@127.0.0.1:1,127.0.0.1:2", "between commas"),
        ("nats://u:secret@127.0.0.1,127.0.0.1", "between commas"),
        ("nats://u:secret@127.0.0.1:1,nats://", "between commas"),
        ("nats://u:secret@127..1", "nats://HOST:PORT"),
        ("u:secret@127.0.0.1:1", "nats://HOST:PORT"),
        ("ws://u:secret@127.0.0.1:1", "nats://HOST:PORT"),
        ("nats://u:secret@127.0.0.1:1?ca=x", "tls://HOST:PORT"),
        ("tls://u:secret@127.0.0.1:1?cert=x", "ca=FILE"),
        ("tls://u:secret@127.0.0.1:1,nats://127.0.0.1:2", "mixes"),
        ("tls://u:secret@127.0.0.1:1?ca=absent.pem", "'absent.pem' as the CA for NATS: No such"),
        ("tls://u:secret@127.0.0.1:1?ca=/dev/null", "holds no PEM certificate"),
    ],
)
def test_bad_addresses(address, words):
    with pytest.raises(BadInput, match=words) as refusal:
        Client(address)
    assert "secret" not in str(refusal.value)


@pytest.mark.slow
def test_a_market_over_tls_behind_a_server_that_is_down(secure, keys):
    down, up = f"127.0.0.1:{free_port()}", f"127.0.0.1:{secure.port}"
    url = f"tls://u:se,cret@{down},tls://u:se,cret@{up}?ca={keys}/ca.pem"
    command = [*EXCHANGE, "up", "--symbols", "IBM", "--port", "0", "--nats", url]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=environment(), **options) as venue:
        try:
            said = venue.stdout.readline()
            assert said == "The venue is up.\n"
            with Client(url, "alice") as alice, Feed(url, "IBM", "trades") as feed:
                trade(alice, "IBM", 3)
                assert take(feed, 1)[0].quantity == 3
        finally:
            venue.terminate()
        said += venue.stdout.read()
    assert f" tls://{down},tls://{up}\n" in said
    assert "cret" not in said
    assert "Traceback" not in said


def test_a_tls_server_that_hangs_up_is_lost_quietly(secure, keys, caplog):
    async def scenario():
        bus = Bus(Address(f"tls://u:se,cret@127.0.0.1:{secure.port}?ca={keys}/ca.pem"))
        await bus.connect(PATIENCE)
        with secure.killed():
            await asyncio.wait_for(bus.lost.wait(), PATIENCE)
        await bus.close()

    asyncio.run(scenario())
    assert not caplog.records


def test_what_is_not_trusted_is_refused_by_name(secure, server, keys):
    at, down = f"127.0.0.1:{secure.port}", f"127.0.0.1:{free_port()}"
    for address, words in (
        (f"tls://{at}", r"certificate is not trusted: .*\?ca=FILE"),
        (f"nats://{at}", r"certificate is not trusted: .*\?ca=FILE"),
        (f"tls://{at}?ca={keys}/other.pem", "certificate is not trusted"),
        (f"tls://localhost:{secure.port}?ca={keys}/ca.pem", "not trusted: Hostname mismatch"),
        (f"tls://127.0.0.1:{server.port}?ca={keys}/ca.pem", "does not offer TLS"),
        (f"tls://{down},tls://{at}", rf"{down} \(nothing listens.* or tls://{at} \(its cert"),
    ):
        with pytest.raises(VenueUnavailable, match=words):
            Client(address)
