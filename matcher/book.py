"""The state of the books of one shard: pools of fixed-size records, linked by slot number.

Slot 0 of every pool is never handed out, so 0 means "none". pools.py says how large they are.
"""

from typing import Annotated, Any

import numpy as np

from exchange_protocol.codes import MAX_PRICE, Role
from exchange_protocol.records import COMMAND, EVENT, REPORT, SHARE
from ringbuf.bundle import Bundle
from ringbuf.jit import Array, u32

NONE = u32(0)
NO_KEY = MAX_PRICE + 1  # the best key of an empty ladder, which no order can reach
TRIE_LEVELS = 7  # of 6 bits each, for 42-bit prices
SMALLEST_INDEX_BITS = 15
# Buckets for each live order, at least. A probe's second step costs as much as a whole command, so
# an index is sparser while its memory does not matter.
SMALL_INDEX_SPARSITY, INDEX_SPARSITY, LARGE_INDEX = 16, 4, 2**20
HASHES = 32  # a power of two, and more than the commands that are hashed ahead
OUTPUT_RECORDS = 8192

# An instrument's ladders: bids and asks by `Side`, its buy stops and sell stops, and then four
# that are plain queues, at the price QUEUED.
LADDERS = 8
STOPS, TRAILING, EXITS, AT_OPEN, AT_CLOSE = 2, 4, 5, 6, 7
READY, QUEUED = 1, 2  # an exit is READY from its entry's end until it starts, in one command

# An order's `flags` are those of its reports, but for these, in bits that only a report needs.
COUNTED = 8  # towards its account's limits and cash
SPECIAL = 16  # it has an EXTRA
PUBLIC_FLAGS = 255 - COUNTED - SPECIAL
TAKE_PROFIT, STOP_LOSS, BLANK = Role.TAKE_PROFIT.value, Role.STOP_LOSS.value, len(Role)  # prefixes
NEVER, ALWAYS = 2**63 - 1, -(2**63)  # as times


def _record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


# It lies over a COMMAND from `side` to `price`, but for `account`, so it starts as a copy of one.
ORDER = _record(
    stp="u1",
    side="u1",
    tif="u1",
    flags="u1",
    account="u2",
    symbol="u2",
    remaining="u4",  # 0 in a free slot
    display="u4",
    client_order_id="u8",
    price="i8",
    filled="i8",
    next="u4",
    previous="u4",
    level="u4",
    shown="u4",
    venue_id="i8",
)

# What only stops, linked, timed, named and reduce-only orders have. Links are slots of orders.
EXTRA = _record(
    order="<i8",  # 0 in a free slot
    partner="<i8",  # the other of a pair; in a free slot, the next
    entry="<i8",  # of an exit that is held
    exit="<i8",  # of an entry: its first, whose partner is the second
    parent_id="<u8",
    stop_price="<i8",
    valued_at="<i8",  # the price at which it uses buying power
    trail="<i8",
    mark="<i8",  # the best price that a trailing stop has seen
    expire_ns="<i8",
    first_id="<i8",  # its first venue id, which orders those that expire together
    trail_ppm="<u4",
    heap_at="<u4",
    symbol="<u2",
    ladder="u1",
    role="u1",
    flags="u1",  # Instruction
)

LEVEL = _record(price="i8", shown="i8", first="u4", last="u4", orders="u4", node="u4")

OWNER_LINK = _record(next="u4", previous="u4")  # among one account's orders in one symbol
# What most orders never touch. `own` is the first of a chain that `owners.group_by_level` makes.
LEVEL_DETAIL = _record(hidden="i8", day_orders="u4", own="u4")
NODE = _record(occupied="i8", parent="u4", shift="u4", children=("u4", 64))

LADDER = _record(
    best_key="i8", flip="i8", prefix="i8", shift="i8", root="u4", best="u4", padding="S24"
)

# EXTRA, INSTRUMENT, ACCOUNT, LIMIT and HOLDING are stored in snapshots by their fields' names. A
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
    scale="<i8",  # see exchange_protocol/money.py
    most_trailing="<i8",
)

# What follows from an instrument's orders.
WATCH = _record(
    calm_low="i8",  # a trade from here to `calm_high` changes no trailing stop
    calm_high="i8",
    reduce_only="i8",  # how many orders are
    mark="i8",  # at which its holdings were last valued
    has_funds="?",  # an account with cash has a holding
    is_stale="?",  # their worth may have changed
)

ACCOUNT = _record(
    max_open_orders="<i8",
    maker_fee_ppm="<i8",
    taker_fee_ppm="<i8",
    limits="<u4",
    stp="<u4",
    funds=("<i8", 2),  # buying power from its cash, and from other shards
    margin="<i8",  # in hundredths
    has_cash="?",
    long_only="?",
    is_checked="?",  # it has cash or some limit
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
    open=("<i8", 2),  # by side, of the orders that are COUNTED
    open_value=("<i8", (2, 2)),  # the same in ticks
    worth=("<i8", 2),  # its part in the account's buying power
    trial="<i8",  # the position in a dry run...
    trial_number="<i8",  # ...if it is this one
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
    process_at="i8",  # that of `process`, for compiled callers
    high="i8",  # range of the prices that the current command has printed; 0 if none
    low="i8",
    trades="i8",
    time_ns="i8",  # of the latest command
    refills="i8",  # of icebergs, by the current command
    most_refills="i8",
    version="i8",  # of the rules: 1 while a journal of format 1 is replayed
    waiting="i8",  # orders that are outside the book
    trials="i8",
    expiries="i8",  # in the heap
    expired_in="i8",  # 1 more than the symbol in which orders have expired, or than ALL_SYMBOLS
    stale="i8",  # symbols in the list
    extras_used="u4",
    free_extra="u4",
    holdings_used="u4",
    free_order="u4",
    free_level="u4",
    free_node="u4",
    orders_used="u4",
    levels_used="u4",
    nodes_used="u4",
    publishes="?",  # feed events are wanted
    publishes_orders="?",  # those of the order-by-order channel too
    writes_terms="?",  # there is a history, which wants them
    is_valued="?",  # no position or cash has changed since the holdings were last valued
    has_checks="?",  # some account has limits or cash
    grows="?",  # the pools are not at their limit yet
)


class Book(Bundle):
    state: Annotated[Array, STATE]
    orders: Annotated[Array, ORDER]
    owner_links: Annotated[Array, OWNER_LINK]  # by order
    siblings: Annotated[Array, "u4"]  # by order: the next in a chain from a level's `own`
    extra_slots: Annotated[Array, "u4"]  # by order
    extras: Annotated[Array, EXTRA]
    expiries: Annotated[Array, "u4"]  # a heap of extras, from index 1
    prefixes: Annotated[Array, COMMAND]  # what awaits its command: INSTRUCTIONS, then legs
    tick: Annotated[Array, COMMAND]  # one, in whose name orders expire
    limit_order: Annotated[Array, COMMAND]  # one, for `engine.enter_limit_order`
    levels: Annotated[Array, LEVEL]
    details: Annotated[Array, LEVEL_DETAIL]  # by level
    nodes: Annotated[Array, NODE]
    ladders: Annotated[Array, LADDER]
    buckets: Annotated[Array, "u4"]  # the id index
    instruments: Annotated[Array, INSTRUMENT]
    watches: Annotated[Array, WATCH]  # by symbol
    stale: Annotated[Array, "u2"]
    hashes: Annotated[Array, "u8"]  # of the names in the coming commands, as a ring
    # By any 16-bit symbol: it has no lot or band, so plain.py may serve it.
    is_plain: Annotated[Array, "?"]
    accounts: Annotated[Array, ACCOUNT]
    open_orders: Annotated[Array, "i8"]  # by account; a venue's is in shared memory
    shares: Annotated[Array, SHARE]  # the same
    limits: Annotated[Array, LIMIT, 2]  # by an account's `limits` row, then by symbol
    holdings: Annotated[Array, HOLDING]  # one for each account and symbol that has had an order
    holders: Annotated[Array, "u4", 2]  # their slots, by account, then by symbol
    first_holders: Annotated[Array, "u4"]  # by symbol
    heartbeat: Annotated[Array, "i8"]  # one count, which shows that a long batch is not a hang
    reports: Annotated[Array, REPORT]
    events: Annotated[Array, EVENT]
