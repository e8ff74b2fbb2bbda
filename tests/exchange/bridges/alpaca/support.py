import asyncio
import contextlib
import json
import queue
import threading

import pytest
import requests
from alpaca.common.exceptions import APIError
from alpaca.trading import requests as asks

from tests.support import PATIENCE, wait_for

KEYS = {"APCA-API-KEY-ID": "alpaca", "APCA-API-SECRET-KEY": "none"}
_KINDS = {
    (): asks.MarketOrderRequest,
    ("limit_price",): asks.LimitOrderRequest,
    ("stop_price",): asks.StopOrderRequest,
    ("limit_price", "stop_price"): asks.StopLimitOrderRequest,
    ("trail_price",): asks.TrailingStopOrderRequest,
    ("trail_percent",): asks.TrailingStopOrderRequest,
}


def order(alpaca, side, qty, limit_price=None, symbol="AAPL", time_in_force="day", **more):
    more |= {"limit_price": limit_price} if limit_price else {}
    kind = _KINDS[tuple(sorted(key for key in more if (key,) in _KINDS))]
    kind = asks.LimitOrderRequest if more.get("order_class") == "oco" else kind
    request = kind(symbol=symbol, side=side, qty=qty, time_in_force=time_in_force, **more)
    return alpaca.trading.submit_order(request)


def exits(take, stop, order_class="bracket"):
    legs = {
        "take_profit": take and {"limit_price": take},
        "stop_loss": stop and {"stop_price": stop},
    }
    return {"order_class": order_class, **legs}


def again(alpaca, placed):
    return alpaca.trading.get_order_by_id(placed.id)


def listed(alpaca, **filters):
    return alpaca.trading.get_orders(asks.GetOrdersRequest(**filters))


def replace(alpaca, placed, **changes):
    return alpaca.trading.replace_order_by_id(placed.id, asks.ReplaceOrderRequest(**changes))


@contextlib.contextmanager
def refused(status, words):
    """Gives a dict, which afterwards holds the error's body."""
    body = {}
    with pytest.raises(APIError) as caught:
        yield body
    body |= json.loads(str(caught.value))
    assert (caught.value.status_code, words in caught.value.message) == (status, True), body
    assert caught.value.code // 100_000 in (status, 400)


def http(venue, method, path, headers=KEYS, **options):
    url = f"http://{venue.http_address}{path}"
    return requests.request(method, url, headers=headers, timeout=PATIENCE, **options)


class Running(contextlib.AbstractContextManager):
    """One of the SDK's streams on a thread. `ready` counts its confirmed subscriptions."""

    def __init__(self, stream):
        self.stream, self.events, self.ready = stream, queue.Queue(), 0
        stream._reconnect_min_backoff = stream._reconnect_max_backoff = 0.02
        dispatch = stream._dispatch

        async def noting(message):
            self.ready += message.get("stream") == "listening" or message.get("T") == "subscription"
            await dispatch(message)

        stream._dispatch = noting
        self._thread = threading.Thread(target=self._run, daemon=True)

    async def hear(self, event):
        self.events.put(event)

    def _run(self):
        async def run():
            self._task = asyncio.current_task()
            try:
                await self.stream._run_forever()
            except asyncio.CancelledError:  # its own stop() waits for a five-second poll
                await self.stream.close()

        asyncio.run(run())

    def __enter__(self):
        self._thread.start()
        wait_for(lambda: self.ready, "the subscription")
        return self

    def __exit__(self, *_):
        self.stream._should_run = False
        self.stream._stop_stream_queue.put({"should_stop": True})
        self.stream._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join(PATIENCE)

    def take(self, count):
        return [self.events.get(timeout=PATIENCE) for _ in range(count)]


def trade_updates(alpaca):
    running = Running(alpaca.trading_stream)
    alpaca.trading_stream.subscribe_trade_updates(running.hear)
    return running
