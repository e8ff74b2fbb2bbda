"""The choices that settings leave open: shards, cores, ports and ring sizes."""

import errno
import os
import socket
from collections import Counter
from typing import NamedTuple

import psutil
from msgspec.structs import replace

from exchange_protocol import directions, records
from exchange_protocol.codes import MAX_SHARDS
from exchange_protocol.errors import BadInput
from exchange_protocol.names import join_address
from exchange_protocol.settings import MEGABYTE, Settings
from ringbuf.clock import CLOCK
from ringbuf.limits import explain
from ringbuf.memory import SharedMemoryError, shared_array
from ringbuf.ring import create_bell, create_rings
from ringbuf.wiring import Wiring

CAN_PIN = hasattr(psutil.Process, "cpu_affinity")
SHARED_BUDGET = 32 * MEGABYTE  # for default rings: half of a container's /dev/shm


def allowed_cores() -> list[int]:
    return psutil.Process().cpu_affinity() if CAN_PIN else list(range(os.cpu_count() or 1))


def assign_shards(settings: Settings) -> Settings:
    """Settle the shard count, and give each instrument with no shard to the emptiest."""
    chosen = Counter(each.shard for each in settings.instruments if each.shard is not None)
    usual = min(len(settings.symbols), max(2, len(allowed_cores()) - 2), MAX_SHARDS)
    shards = settings.shards or max(usual, max(chosen, default=0) + 1)
    if settings.retention.reports < shards:  # or one round of the gateway could lap a report log
        raise BadInput(f"`retention.reports` must be at least the number of shards, {shards}")
    instruments = []
    for each in settings.instruments:
        shard = each.shard
        if shard is None:
            shard = min(range(shards), key=chosen.__getitem__)
            chosen[shard] += 1
        elif shard >= shards:
            raise BadInput(
                f"{each.symbol} is set to shard {shard}, but shards go from 0 to {shards - 1}"
            )
        instruments.append(replace(each, shard=shard))
    return replace(settings, shards=shards, instruments=instruments)


def assign_cores(settings: Settings) -> list[int | None]:
    """A core for each matcher, from the last: the system favours the first for its own work."""
    allowed, shards = allowed_cores(), range(settings.shards or 0)
    for core in set(settings.cores) - set(allowed):
        raise BadInput(f"`cores` has {core}, but this process may only use {allowed}")
    cores = settings.cores or allowed[-len(shards) :]
    return [cores[shard % len(cores)] if CAN_PIN else None for shard in shards]


class Ports(NamedTuple):
    """The supervisor holds them, so that they stay open while a process restarts."""

    venue: socket.socket
    feed: socket.socket
    http: socket.socket
    fix: socket.socket
    itch_rerequest: socket.socket | None


def _bind(
    host: str, port: int, flag: str, kind: socket.SocketKind = socket.SOCK_STREAM
) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=kind)[0]
        if kind == socket.SOCK_STREAM:
            return socket.create_server(address[:2], family=family, backlog=1024)
        bound = socket.socket(family, kind)
        bound.bind(address)
        bound.setblocking(False)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            mend = f"stop what uses it, or choose another with {flag} (0 picks a free one)"
            raise BadInput(f"port {port} on {host} is already in use: {mend}") from None
        raise BadInput(f"cannot listen on {join_address(host, port)}: {explain(error)}") from None
    return bound


def open_ports(settings: Settings) -> Ports:
    def following(own: int | None, step: int) -> int:
        if own is None and settings.port + step > 65535:
            raise BadInput(f"port {settings.port} leaves no room for the ports that follow it")
        return own if own is not None else settings.port and settings.port + step

    host, itch = settings.host, settings.itch
    return Ports(
        _bind(host, settings.port, "--port"),
        _bind(host, following(settings.feed_port, 1), "--port or --feed-port"),
        _bind(host, following(settings.http_port, 2), "--port or --http-port"),
        _bind(host, following(settings.fix_port, 3), "--port or --fix-port"),
        _bind(host, following(itch.rerequest_port, 4), "`itch.rerequest_port`", socket.SOCK_DGRAM)
        if itch.destination
        else None,
    )


def address_of(bound: socket.socket) -> str:
    """An address that reaches the socket from this machine."""
    host, port = bound.getsockname()[:2]
    return join_address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)


def create_wiring(settings: Settings) -> Wiring:
    shards, size = settings.shards or 0, 32_768
    while size > 512 and shards * size * 3 * records.FRAME > SHARED_BUDGET:
        size //= 2
    gateway, feed, history = create_bell(), create_bell(), create_bell()
    matchers = [create_bell() for _ in range(shards)]
    gateways, feeds, rings = [gateway] * shards, [feed] * shards, settings.rings
    try:
        return Wiring(
            commands=create_rings(records.COMMAND, rings.commands or size, gateways, matchers),
            reports=create_rings(records.REPORT, rings.reports or size, matchers, gateways),
            answers=create_rings(
                records.ANSWER_PIECE, size // 8, [*matchers, history], [*gateways, gateway]
            ),
            questions=create_rings(records.ANSWER_PIECE, 4096, [gateway], [history]),
            events=create_rings(records.EVENT, rings.events or size // 2, matchers, feeds),
            requests=create_rings(records.FEED_REQUEST, 256, feeds, matchers),
            stats=shared_array(records.SHARD_STATS, shards),
            open_orders=shared_array("i8", shards, settings.limits.accounts),
            shares=shared_array(records.SHARE, shards, settings.limits.accounts),
            cleared=shared_array("i8", 2 * settings.limits.accounts),
            capital=shared_array(records.CAPITAL, settings.limits.accounts),
            clock=shared_array(CLOCK, 1),
            leads=shared_array("i8", shards, rings.commands or size),
            wants_orders=shared_array("?", 1),
            shutdown_notice=shared_array("S512", 1),
            directions=directions.create_pair(),
            bar_requests=shared_array("i8", 2),
            gateway_bell=gateway,
            feed_bell=feed,
            history_bell=history,
            matcher_bells=matchers,
        )
    except SharedMemoryError as error:
        raise BadInput(str(error)) from None
