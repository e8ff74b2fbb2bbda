"""Every record that crosses a socket, a ring or the journal: 64 bytes, little-endian.

docs/protocol.md explains each field, and a test holds its tables to these declarations.
"""

import struct
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Records: TypeAlias = NDArray[Any]

FRAME = 64
MAGIC = b"XCHG"


def frame(**fields: str) -> np.dtype[Any]:
    """Declare a record. What the fields leave of its 64 bytes is reserved and zero."""
    layout = [(name, f"<{code}") for name, code in fields.items()]
    if spare := FRAME - np.dtype(layout).itemsize:
        layout.append(("reserved", f"S{spare}"))
    return np.dtype(layout, align=True)


def codec(record: np.dtype[Any], *only: str) -> struct.Struct:
    """The same layout as a `struct`, which is quicker than NumPy for a single record.

    With `only`, all other fields are padding. Those named keep the record's order.
    """
    letters = {"u1": "B", "u2": "H", "u4": "I", "u8": "Q", "i8": "q", "f8": "d"}
    layout = "<"
    for name in record.names or ():
        code, size = record[name].str[1:], record[name].itemsize
        layout += f"{size}x" if only and name not in only else letters.get(code, f"{size}s")
    return struct.Struct(layout)


COMMAND = frame(
    kind="u1",
    side="u1",
    tif="u1",
    flags="u1",
    stp="u1",
    phase="u1",
    symbol="u2",
    quantity="u4",
    display="u4",
    client_order_id="u8",
    price="i8",
    stop_price="i8",
    request="u8",
    # The gateway overwrites the rest.
    time_ns="i8",
    account="u2",
    refusal="u2",
    open_elsewhere="u4",
)

# What leads up to a command has its `symbol` and `request`, in the same places. A leg is a COMMAND.
INSTRUCTIONS = frame(
    kind="u1",
    flags="u1",
    spare="S4",
    symbol="u2",
    trail_ppm="i8",
    trail="i8",
    expire_ns="i8",
    unused="i8",
    request="u8",
)

TEXT = frame(kind="u1", spare="S5", symbol="u2", text="S32", request="u8")

REPORT = frame(
    kind="u1",
    side="u1",
    reason="u1",
    flags="u1",
    account="u2",
    symbol="u2",
    quantity="u4",
    remaining="u4",
    client_order_id="u8",
    price="i8",
    filled="i8",
    request="u8",
    time_ns="i8",
    venue_id="i8",
)

EVENT = frame(
    kind="u1",
    side="u1",
    symbol="u2",
    phase="u4",
    sequence="i8",
    time_ns="i8",
    price="i8",
    quantity="i8",
    order_id="i8",
    trade_id="i8",
    imbalance="i8",
)

DEPTH_ROW = frame(
    kind="u1",
    last="u1",
    symbol="u2",
    rank="u4",
    sequence="i8",
    time_ns="i8",
    bid_price="i8",
    bid_quantity="i8",
    ask_price="i8",
    ask_quantity="i8",
    bid_orders="u4",
    ask_orders="u4",
)

# `value` is the sum of each trade's price times its quantity.
BAR = frame(
    kind="u1",
    spare="u1",
    symbol="u2",
    trades="u4",
    volume="i8",
    time_ns="i8",
    open="i8",
    high="i8",
    low="i8",
    close="i8",
    value="f8",
)

LOGIN = frame(
    magic="S4", version="u2", flags="u2", session="u8", epoch="u8", next_report="i8", account="S32"
)

TOKEN = frame(token="S64")

CONTROL = frame(
    kind="u1", action="u1", spare="u2", value="u4", jitter_us="u8", request="u8", account="S32"
)

SUBSCRIBE = frame(
    kind="u1", channels="u1", symbol="u2", levels="u4", next_trade="i8", bar_seconds="u4"
)

# A notice is followed by `length` bytes of payload, padded with zeros to whole frames.
NOTICE = frame(
    kind="u1",
    reason="u1",
    shard="u2",
    length="u4",
    request="u8",
    epoch="u8",
    next_report="i8",
    missed="i8",
    version="u2",
    feed_port="u2",
    depth_levels="u2",
    shards="u2",
    run="u8",
    follows="u8",
)

INSTRUMENT_ROW = frame(symbol="S16", tick="S32", reference_price="i8", lot="u4", shard="u4")

ORDER_ROW = frame(
    side="u1",
    tif="u1",
    flags="u1",
    stp="u1",
    account="u2",
    symbol="u2",
    remaining="u4",
    shown="u4",
    client_order_id="u8",
    price="i8",
    stop_price="i8",
    filled="i8",
    venue_id="i8",
    display="u4",
)

# What neither a report nor an ORDER_ROW says of an order.
TERMS = frame(
    kind="u1",
    role="u1",
    tif="u1",
    flags="u1",
    account="u2",
    symbol="u2",
    trail_ppm="u4",
    display="u4",
    client_order_id="u8",
    trail="i8",
    expire_ns="i8",
    parent_id="u8",
    stop_price="i8",
    venue_id="i8",
)

COUNT_ROW = frame(symbol="i8", orders="i8")

# Two frames long. Money is 128 bits wide, as a low and a high word.
POSITION_ROW = np.dtype(
    [
        ("symbol", "<i8"),
        ("quantity", "<i8"),
        ("volume", "<i8"),
        ("last_price", "<i8"),
        ("cash", "<i8", 2),
        ("cost", "<i8", 2),
        ("maker_fees", "<i8", 2),
        ("taker_fees", "<i8", 2),
        ("mark", "<i8"),
        ("committed", "<i8", 2),
        ("reserved", "S8"),
    ],
    align=True,
)

# One shard's part in an account's buying power. `version` is odd while it is being written.
SHARE = np.dtype([("version", "i8"), ("low", "i8"), ("high", "i8")], align=True)
# `cash` is in millionths, and -1 for none. `margin` is in hundredths.
CAPITAL = np.dtype([("cash", "i8"), ("margin", "i8")], align=True)

# Between a venue's processes: the head of one piece of a message, before `length` bytes.
ANSWER_PIECE = frame(
    connection="u8",
    request="u8",
    after_report="i8",
    length="u4",
    reason="u1",
    first="u1",
    last="u1",
)

# From the market-data process to a matcher.
FEED_REQUEST = frame(ticket="i8", symbol="u2", kind="u1")

LATENCY_BUCKETS = 256

# What a matcher tells the gateway about itself, in shared memory.
SHARD_STATS = np.dtype(
    [
        ("pid", "i8"),
        ("core", "i8"),
        ("messages", "i8"),
        ("trades", "i8"),
        ("resting", "i8"),
        ("next_expiry_ns", "i8"),
        ("latencies", "i8", LATENCY_BUCKETS),  # four buckets for each power of two of nanoseconds
    ],
    align=True,
)
