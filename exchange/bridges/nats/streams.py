"""What a market keeps in JetStream: the bucket of claims and the stream of trades."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import msgspec
from nats.js.api import StreamInfo
from nats.js.errors import APIError, NotFoundError
from nats.js.kv import KeyValue

from exchange.client.nats.bus import ANSWER_S, FAILURES, Bus
from exchange.client.nats.subjects import CLAIM_BUCKET, CLAIM_STREAM, PREFIX, TRADE_STREAM
from exchange_protocol.errors import BadInput
from ringbuf.background import say

Made = TypeVar("Made")

STREAM_BYTES = 256 * 2**20
MESSAGE_BYTES = 10**6  # holds a listing of the most symbols, or a page of reports or trades
REPLICAS = 3
REPLICATE_S = 10.0


def check_max_payload(bus: Bus) -> None:
    if (most := bus.client.max_payload) < MESSAGE_BYTES:
        raise BadInput(
            f"NATS at {bus.server} has a max_payload of {most:,} bytes: raise it to 1MB or more"
        )


async def ensure_bucket(bus: Bus) -> KeyValue:
    try:
        return await bus.streams.key_value(CLAIM_BUCKET)
    except NotFoundError:
        return await _create(
            lambda count: bus.streams.create_key_value(bucket=CLAIM_BUCKET, replicas=count)
        )


async def ensure_stream(bus: Bus) -> StreamInfo:
    """Make the stream, unless the operator has."""
    try:
        info = await bus.streams.stream_info(TRADE_STREAM)
    except NotFoundError:
        names = [f"{PREFIX}.trades.*"]
        info = await _create(
            lambda count: bus.streams.add_stream(
                name=TRADE_STREAM, subjects=names, max_bytes=STREAM_BYTES, num_replicas=count
            )
        )
    if 0 < (most := info.config.max_msg_size or 0) < MESSAGE_BYTES:
        raise BadInput(
            f"the NATS stream {TRADE_STREAM} has a max_msg_size of {most:,} bytes:"
            " raise it to 1MB or more"
        )
    return info


async def keep_replicated(bus: Bus) -> None:
    """Give replicas to what was made with too few: by an earlier release, or on fewer servers."""
    said = set()
    while True:
        for name in (CLAIM_STREAM, TRADE_STREAM):
            with contextlib.suppress(*FAILURES):
                if (refusal := await _replicate(bus, name)) and name not in said:
                    said.add(name)
                    say(f"cannot keep {REPLICAS} replicas of {name} on NATS ({refusal})")
        await asyncio.sleep(REPLICATE_S)


async def _create(make: Callable[[int], Awaitable[Made]]) -> Made:
    try:
        return await make(REPLICAS)
    except APIError:  # a single server, or too small a cluster
        return await make(1)


async def _replicate(bus: Bus, name: str) -> str | None:
    """In plain JSON, as the library would drop those of an operator's options that it lacks."""

    async def call(action: str, body: bytes = b"") -> Any:
        answer = await bus.client.request(f"$JS.API.STREAM.{action}.{name}", body, ANSWER_S)
        return msgspec.json.decode(answer.data)

    info = await call("INFO")
    if not info.get("cluster", {}).get("name") or info["config"]["num_replicas"] >= REPLICAS:
        return None
    answer = await call("UPDATE", msgspec.json.encode({**info["config"], "num_replicas": REPLICAS}))
    refusal: str | None = answer.get("error", {}).get("description")
    return refusal
