"""A real NATS server on loopback, and a plain client of it."""

import asyncio
import contextlib
import json
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import nats
import numpy as np

from exchange import COMMAND, Client, ExchangeError, Kind
from tests.support import PATIENCE, wait_for

PREFIX = "exchange.v1"
BUCKET, STREAM = "KV_exchange_v1", "EXCHANGE_V1_TRADES"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class NatsServer:
    def __init__(self, folder, config="", jetstream=True):
        self.port = free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        (folder / "nats.conf").write_text(config)
        self._command = [Path(sys.executable).with_name("nats-server"), "-c", folder / "nats.conf"]
        self._command += ["-a", "127.0.0.1", "-p", str(self.port)]
        self._command += ["-js", "-sd", folder / "store"] if jetstream else []
        self.start()

    def start(self):
        self.process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        wait_for(self._listens, "nats-server")

    def kill(self):
        self.process.kill()
        self.process.wait()

    @contextlib.contextmanager
    def killed(self):
        self.kill()
        yield
        self.start()

    @contextlib.contextmanager
    def stalled(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def _listens(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


class Cluster(contextlib.ExitStack):
    def __init__(self, folder, size=3):
        super().__init__()
        ports = [free_port() for _ in range(size)]
        routes = ", ".join(f'"nats://127.0.0.1:{port}"' for port in ports)
        self.nodes = {}
        for name, port in zip("abc", ports, strict=False):
            (folder / name).mkdir()
            config = f"server_name: {name}\n"
            config += f'cluster {{name: market, listen: "127.0.0.1:{port}", routes: [{routes}]}}'
            self.nodes[name] = self.enter_context(NatsServer(folder / name, config))
        self.urls = [node.url for node in self.nodes.values()]

    def url(self, first=0):
        return ",".join(self.urls[first:] + self.urls[:first])

    def await_replicas(self):
        """The leaders of the bucket and of the stream, once every node has all of both."""

        def leader(name):
            info = plain.run(plain.nats.jetstream(timeout=1).stream_info(name)).cluster
            current = [each for each in info.replicas or [] if each.current and not each.lag]
            return len(current) == len(self.nodes) - 1 and info.leader

        with Plain(self.urls) as plain:
            return [
                wait_for(lambda n=name: eventually(lambda: leader(n), nats.errors.Error), name)
                for name in (BUCKET, STREAM)
            ]


class Plain:
    """nats-py and JSON, with nothing of the product's."""

    def __init__(self, url, **options):
        self.errors = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

        async def note(error):
            self.errors.append(str(error))

        self.nats = self.run(nats.connect(url, error_cb=note, reconnect_time_wait=0.1, **options))

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE)

    def request(self, symbol, **body):
        return self.send(symbol, json.dumps(body).encode())

    def send(self, symbol, data):
        return json.loads(self.run(self.nats.request(f"{PREFIX}.orders.{symbol}", data, 30)).data)

    def insist(self, symbol, **body):
        """Send a request until a venue answers it."""
        return eventually(lambda: self.request(symbol, **body), nats.errors.Error)

    def listen(self, subject, decode=json.loads):
        heard = []

        async def hear(message):
            heard.append(decode(message.data))

        self.run(self.nats.subscribe(subject, cb=hear))
        self.run(self.nats.flush())
        return heard

    def stored_trades(self, symbol):
        """What a consumer that joins now is given."""

        async def read():
            stream = self.nats.jetstream()
            source = await stream.subscribe(f"{PREFIX}.trades.{symbol}", ordered_consumer=True)
            info = await source.consumer_info()
            count = info.num_pending + info.delivered.consumer_seq
            messages = [await source.next_msg(30) for _ in range(count)]
            await source.unsubscribe()
            return [event for each in messages for event in json.loads(each.data)["events"]]

        return self.run(read())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.run(self.nats.close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def eventually(call, passing=ExchangeError):
    def attempt():
        with contextlib.suppress(passing):
            return [call()]

    return wait_for(attempt, "a call to succeed")[0]


def await_market(url, *symbols):
    def ask():
        with Client(url, None) as client:
            return [client.depth(symbol) for symbol in symbols]

    eventually(ask)


def take(feed, count):
    return [feed.poll(PATIENCE) for _ in range(count)]


def crossing(count, symbols):
    """Buys and sells that trade at once, so an id is free again and a repeat would show."""
    batch = np.zeros(count, COMMAND)
    batch["kind"], batch["quantity"], batch["price"] = Kind.NEW, 1, 100
    batch["client_order_id"] = steps = np.arange(count)
    batch["side"], batch["symbol"] = steps % 2, np.resize(np.repeat(symbols, 2), count)
    return batch


def volume(venue, symbol, account="alice"):
    with venue.client(account, missed_reports=False) as client:
        return client.positions()[symbol].volume


def trade(client, symbol, quantity):
    client.submit(symbol, "buy", quantity, "10")
    client.submit(symbol, "sell", quantity)
