"""The state of the books of one shard: pools of fixed-size records, linked by slot number.

Slot 0 of every pool is never handed out, so 0 means "none". pools.py says how large they are.
"""

from typing import Annotated, Any

import numpy as np

from exchange_protocol.codes import MAX_PRICE
from exchange_protocol.records import EVENT, REPORT
from ringbuf.bundle import Bundle
from ringbuf.jit import Array, u32

NONE = u32(0)
NO_KEY = MAX_PRICE + 1  # the best key of an empty ladder, which no order can reach
TRIE_LEVELS = 7  # of 6 bits each, for 42-bit prices
SMALLEST_INDEX_BITS = 15
INDEX_SPARSITY = 4  # buckets for each live order, at least: probes then rarely take a second step
OUTPUT_RECORDS = 8192

# An instrument's ladders: bids and asks by `Side`, then its buy stops and sell stops.
LADDERS = 4
STOPS = 2


def _record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


ORDER = _record(
    tif="u1",
    side="u1",
    stp="u1",
    flags="u1",  # ReportFlag.MARKET, POST_ONLY and WAITING
    account="u2",
    symbol="u2",
    shown="u4",
    remaining="u4",  # 0 in a free slot
    client_order_id="u8",
    price="i8",
    filled="i8",
    next="u4",
    previous="u4",
    level="u4",
    display="u4",
    venue_id="i8",
)

LEVEL = _record(price="i8", shown="i8", first="u4", last="u4", orders="u4", node="u4")

OWNER_LINK = _record(next="u4", previous="u4")  # among one account's orders in one symbol
# What most orders never touch. `own` is the first of a chain that `owners.group_by_level` makes.
LEVEL_DETAIL = _record(hidden="i8", day_orders="u4", own="u4")
NODE = _record(occupied="i8", parent="u4", shift="u4", children=("u4", 64))

LADDER = _record(
    best_key="i8", flip="i8", prefix="i8", shift="i8", root="u4", best="u4", padding="S24"
)

# INSTRUMENT, ACCOUNT, LIMIT and HOLDING are stored in snapshots by the names of their fields. A
# field that is added reads as zero in an older one.
INSTRUMENT = _record(
    lot="<i8",  # 0 if another shard has this symbol
    phase="<i8",
    band_ppm="<i8",
    reference_price="<i8",
    last_price="<i8",
    last_order_id="<i8",
    trades="<i8",
    order_events="<i8",
    phase_changes="<i8",
)

ACCOUNT = _record(
    max_open_orders="<i8", maker_fee_ppm="<i8", taker_fee_ppm="<i8", limits="<u4", stp="<u4"
)

LIMIT = _record(max_order_quantity="<i8", max_order_value="<i8", max_position="<i8")

# Money is 128 bits wide, as (low, high) words; see wide.py.
HOLDING = _record(
    first="<u4",  # the account's live orders in the symbol, by venue id
    last="<u4",
    orders="<u4",
    next_holder="<u4",  # of the same symbol
    account="<i8",
    symbol="<i8",
    position="<i8",
    volume="<i8",
    open=("<i8", 2),  # by side; kept only while some account has a position limit
    cash=("<i8", 2),  # ticks
    cost=("<i8", 2),  # of the open position, in millionths of a tick, as are the fees
    maker_fees=("<i8", 2),
    taker_fees=("<i8", 2),
)

STATE = _record(
    capacity="i8",
    live="i8",
    index_shift="u8",
    index_mask="u8",
    index_limit="i8",
    reports="i8",  # written to the output and not yet taken
    events="i8",
    spill="i8",  # address of the function that takes the output when it is full
    high="i8",  # range of the prices that the current command has printed; 0 if none
    low="i8",
    trades="i8",
    time_ns="i8",  # of the latest command
    refills="i8",  # of icebergs, by the current command
    most_refills="i8",
    waiting="i8",  # stops
    holdings_used="u4",
    free_order="u4",
    free_level="u4",
    free_node="u4",
    orders_used="u4",
    levels_used="u4",
    nodes_used="u4",
    publishes="?",  # feed events are wanted
    publishes_orders="?",  # those of the order-by-order channel too
    checks_limits="?",
    tracks_open="?",
    grows="?",  # the pools are not at their limit yet
)


class Book(Bundle):
    state: Annotated[Array, STATE]
    orders: Annotated[Array, ORDER]
    owner_links: Annotated[Array, OWNER_LINK]  # by order
    siblings: Annotated[Array, "u4"]  # by order: the next in a chain from a level's `own`
    levels: Annotated[Array, LEVEL]
    details: Annotated[Array, LEVEL_DETAIL]  # by level
    nodes: Annotated[Array, NODE]
    ladders: Annotated[Array, LADDER]
    buckets: Annotated[Array, "u4"]  # the id index
    instruments: Annotated[Array, INSTRUMENT]
    # By any 16-bit symbol: it has no lot, band or limits, so plain.py may serve it.
    is_plain: Annotated[Array, "?"]
    accounts: Annotated[Array, ACCOUNT]
    open_orders: Annotated[Array, "i8"]  # by account; a venue's is in shared memory
    limits: Annotated[Array, LIMIT, 2]  # by an account's `limits` row, then by symbol
    holdings: Annotated[Array, HOLDING]  # one for each account and symbol that has had an order
    holders: Annotated[Array, "u4", 2]  # their slots, by account, then by symbol
    first_holders: Annotated[Array, "u4"]  # by symbol
    heartbeat: Annotated[Array, "i8"]  # one count, which shows that a long batch is not a hang
    reports: Annotated[Array, REPORT]
    events: Annotated[Array, EVENT]
