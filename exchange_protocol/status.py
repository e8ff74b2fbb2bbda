"""The gateway's answer to STATUS, which is these as JSON."""

import msgspec


class ShardStatus(msgspec.Struct, frozen=True):
    """Latency runs from the gateway's reading a command to the matcher's publishing its reports."""

    shard: int
    pid: int
    core: int | None
    symbols: int
    messages: int
    trades: int
    resting: int
    p50_us: float | None
    p99_us: float | None
    ring_fill: dict[str, float]
    memory_bytes: int


class VenueStatus(msgspec.Struct, frozen=True):
    connections: int
    shards: list[ShardStatus]
