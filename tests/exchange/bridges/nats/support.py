"""A real NATS server on loopback, and a plain client of it."""

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import threading
from pathlib import Path

import nats

from exchange import Client, ExchangeError
from tests.support import PATIENCE, wait_for

PREFIX = "exchange.v1"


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

    def _listens(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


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
