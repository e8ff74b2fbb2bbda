"""A user's side of the HTTP bridge."""

import asyncio
import contextlib
import http.client
import json
from typing import NamedTuple

import aiohttp
import numpy as np

from exchange import COMMAND, Kind, Side
from tests.support import PATIENCE, frozen, orders, pids

COIN, LONG_SYMBOL = "BTC/USD", "XCME:" + "W" * 23 + "/EUR"


class Answer(NamedTuple):
    status: int
    body: object
    headers: http.client.HTTPMessage

    @property
    def refusal(self):
        return self.status, self.body["error"]["reason"]


def request(venue, method, path, body=None, account=None, token=None, headers=()):
    sent = {} if body is None else {"Content-Type": "application/json"}
    if account is not None:
        sent["X-Account"] = account.encode()
    if token is not None:
        sent["Authorization"] = f"Bearer {token}"
    connection = http.client.HTTPConnection(venue.http_address, timeout=PATIENCE)
    with contextlib.closing(connection):
        data = json.dumps(body) if isinstance(body, dict) else body
        connection.request(method, path, data, sent | dict(headers))
        response = connection.getresponse()
        data = response.read()
    is_json = response.headers.get_content_type() == "application/json"
    return Answer(response.status, json.loads(data) if is_json else data.decode(), response.headers)


def order(side="buy", quantity=10, price="100.00", symbol="AAPL", **more):
    return {"symbol": symbol, "side": side, "quantity": quantity, "price": price, **more}


def sound_body(method, template):
    """One that the route takes."""
    by_path = {
        "/v1/switches": {"account": "a", "skip": 1},
        "/v1/disconnect": {"account": "a"},
        "/v1/clock/advance": {"seconds": 0.001},
        "/v1/prices/{symbol}": {"price": "101"},
    }
    by_method = {"post": order(), "patch": {"price": "101"}, "put": {"phase": "open"}}
    return by_path.get(template) or by_method.get(method)


def outrun_the_history(venue, account):
    with venue.client(account) as flood:
        assert flood.orders() == []  # so it has caught up with the reset
        with frozen(pids(venue)["history"]):
            flood.process(orders(500, price=1, tif=2))


def trade(venue, count):
    """Rest `count` sells of one share, a tick apart, and buy them all."""
    with venue.client("flood", missed_reports=False) as client:
        rest(client, count)
        client.submit("AAPL", "buy", count)


def rest(client, count):
    commands = np.zeros(count, COMMAND)
    commands["kind"], commands["side"], commands["quantity"] = Kind.NEW, Side.SELL, 1
    commands["price"] = commands["client_order_id"] = np.arange(1, count + 1)
    client.process(commands)


class Talk:
    def __init__(self, socket):
        self.socket = socket

    async def next(self):
        return await self.socket.receive_json(timeout=PATIENCE)

    async def ask(self, op, **fields):
        await self.socket.send_json({"op": op, **fields})
        return await self.next()

    async def until(self, is_last):
        messages = [await self.next()]
        while not is_last(messages[-1]):
            messages.append(await self.next())
        return messages

    async def close_code(self):
        message = await self.socket.receive(PATIENCE)
        assert message.type == aiohttp.WSMsgType.CLOSE
        return message.data


@contextlib.asynccontextmanager
async def websocket(venue, **options):
    url = f"http://{venue.http_address}/v1/ws"
    async with aiohttp.ClientSession() as session, session.ws_connect(url, **options) as socket:
        yield Talk(socket)


def talking(test):
    """Run an async test with a WebSocket to the shared venue."""

    def run(venue):
        async def connected():
            async with websocket(venue) as talk:
                await test(venue, talk)

        asyncio.run(connected())
        assert "Traceback" not in venue.log

    return run
