"""Feed events as ITCH 5.0 messages. Each is written into a slot of a circular log."""

from typing import Annotated, NamedTuple

import numpy as np

from exchange_protocol.codes import ID_BITS, NO_SIDE, EventKind, Phase, Side
from exchange_protocol.records import EVENT
from ringbuf.jit import Array, Record, compiled, i64, inline, outlined, u64

MAX_PRICE = 2_000_000_000  # 200,000.0000
DAY_NS = 86_400 * 10**9
SLOT_BYTES = 64

STOCK = np.dtype(
    [
        ("name", "i8"),  # eight letters, as one big-endian word
        ("price_per_tick", "i8"),  # 0 for an instrument that ITCH cannot express
        ("lot", "i8"),
        ("last_price", "i8"),
        ("phase", "i8"),
        ("time_ns", "i8"),  # of its latest message
        ("next_cross", "i8"),  # the type of a cross that would open it
    ],
    align=True,
)
MESSAGE = np.dtype([("length", "u2"), ("body", "u1", SLOT_BYTES - 2)], align=True)


class Log(NamedTuple):
    written: Annotated[
        Array, "i8"
    ]  # how many ever; message n, from 1, is in slot n - 1 modulo the size
    slots: Annotated[Array, MESSAGE]
    stocks: Annotated[Array, STOCK]


@inline
def _put(message: Record, value: int, size: int) -> None:
    for byte in range(size):
        message.body[u64(message.length + byte)] = i64(value) >> 8 * (size - 1 - byte)
    message.length += size


@inline
def _begin(log: Log, letter: int, locate: int, time_ns: int) -> Record:
    message = log.slots[u64(log.written[0] & (len(log.slots) - 1))]
    log.written[0] += 1
    message.length = 0
    _put(message, letter, 1)
    _put(message, locate, 2)
    _put(message, 0, 2)  # tracking number
    _put(message, time_ns % DAY_NS, 6)
    return message


def _word(text: str) -> int:
    return int.from_bytes(text.encode())


ADD, EXECUTED, EXECUTED_AT, CANCEL, DELETE = map(_word, "AECXD")
SYSTEM, DIRECTORY, ACTION, CROSS, IMBALANCE = map(_word, "SRHQI")
BUY, SELL, NO, OPENING, CLOSING, HALTED, TOO_FEW_ORDERS, SPACE = map(_word, "BSNOCHO ")
STATES = tuple(map(_word, "TQHH"))  # by phase: trading, quotes only, halted, halted
NO_REASON = _word("     ")  # with the reserved byte before it
# Every instrument is listed as a common stock on a test venue, with no flag set.
LISTING, ROUND_LOTS_ONLY, ANY_LOTS, FLAGS = _word(" N"), _word("Y"), _word("N"), _word("CZ TNN N")


@compiled
def write_system_event(log: Log, code: int, time_ns: int) -> None:
    _put(_begin(log, SYSTEM, 0, time_ns), code, 1)


@compiled
def write_directory(log: Log, symbol: int, time_ns: int) -> None:
    stock, message = log.stocks[symbol], _begin(log, DIRECTORY, symbol + 1, time_ns)
    stock.time_ns = time_ns
    _put(message, stock.name, 8)
    _put(message, LISTING, 2)
    _put(message, stock.lot, 4)
    _put(message, ROUND_LOTS_ONLY if stock.lot > 1 else ANY_LOTS, 1)
    _put(message, FLAGS, 8)
    _put(message, 0, 4)  # leverage
    _put(message, NO, 1)


@inline
def _price(stock: Record, ticks: int) -> int:
    """In units of 0.0001, or 0 if that is more than ITCH can say."""
    return ticks * stock.price_per_tick if ticks <= MAX_PRICE // stock.price_per_tick else 0


@inline
def _reference(log: Log, event: Record) -> int:
    """Decoders index arrays by order reference, and drop one as large as a venue id."""
    return i64((event.order_id & (2**ID_BITS - 1)) * len(log.stocks) + event.symbol)


@inline
def _about(log: Log, letter: int, event: Record) -> Record:
    stock = log.stocks[event.symbol]  # a session's first orders are older than its directory
    stock.time_ns = max(stock.time_ns, event.time_ns)
    return _begin(log, letter, i64(event.symbol) + 1, stock.time_ns)


@inline
def _write_order_event(log: Log, stock: Record, event: Record) -> None:
    cross_price = _price(stock, stock.last_price)
    if event.kind == EventKind.DELETE:
        letter = DELETE
    elif event.kind == EventKind.EXECUTE and event.phase == Phase.OPEN:
        letter = EXECUTED
    elif event.kind == EventKind.EXECUTE:
        letter = EXECUTED_AT if cross_price else CANCEL
    else:
        letter = CANCEL if event.kind == EventKind.REDUCE else ADD
    message = _about(log, letter, event)
    _put(message, _reference(log, event), 8)
    if letter == ADD:
        _put(message, BUY if event.side == Side.BUY else SELL, 1)
        _put(message, event.quantity, 4)
        _put(message, stock.name, 8)
        _put(message, _price(stock, event.price), 4)
    elif letter != DELETE:
        _put(message, event.quantity, 4)
    if letter in (EXECUTED, EXECUTED_AT):
        _put(message, event.trade_id, 8)
    if letter == EXECUTED_AT:
        _put(message, NO, 1)  # not printable: the cross message carries the volume
        _put(message, cross_price, 4)


@outlined
def _write_cross(log: Log, stock: Record, event: Record) -> None:
    message = _about(log, CROSS, event)
    _put(message, event.quantity, 8)
    _put(message, stock.name, 8)
    _put(message, _price(stock, event.price), 4)
    _put(message, event.trade_id, 8)
    _put(message, CLOSING if event.phase == Phase.CLOSE else stock.next_cross, 1)


@outlined
def _write_status(log: Log, stock: Record, event: Record) -> None:
    if event.phase != stock.phase:
        stock.phase = event.phase
        if event.phase != Phase.AUCTION:
            stock.next_cross = HALTED if event.phase == Phase.HALT else OPENING
        message = _about(log, ACTION, event)
        _put(message, stock.name, 8)
        _put(message, STATES[event.phase], 1)
        _put(message, NO_REASON, 5)
    if event.phase == Phase.AUCTION:
        message = _about(log, IMBALANCE, event)
        _put(message, event.quantity, 8)
        _put(message, event.imbalance, 8)
        direction = NO if event.side == NO_SIDE else BUY if event.side == Side.BUY else SELL
        _put(message, direction if event.quantity else TOO_FEW_ORDERS, 1)
        _put(message, stock.name, 8)
        for _ in range(3):  # the far, near and reference prices are one here
            _put(message, _price(stock, event.price), 4)
        _put(message, stock.next_cross, 1)
        _put(message, SPACE, 1)


@compiled
def write_events(log: Log, events: Annotated[Array, EVENT]) -> None:
    """Write at most two messages for each event."""
    for index in range(len(events)):
        event = events[u64(index)]
        stock = log.stocks[event.symbol]
        if not stock.price_per_tick:
            continue
        if event.kind == EventKind.TRADE:
            stock.last_price = event.price
        elif event.kind == EventKind.STATUS:
            _write_status(log, stock, event)
        elif not _price(stock, event.price):  # too high, or no order at all
            continue
        elif event.kind == EventKind.UNCROSS:
            _write_cross(log, stock, event)
        else:
            _write_order_event(log, stock, event)


@compiled
def pack_blocks(log: Log, first: int, end: int, out: Annotated[Array, "u1"]) -> tuple[int, int]:
    """Copy messages from number `first`, each behind its length, while they fit `out`.

    Returns how many messages and how many bytes.
    """
    number, size = first, 0
    while number < end:
        message = log.slots[u64((number - 1) & (len(log.slots) - 1))]
        if size + 2 + message.length > len(out):
            break
        out[size], out[size + 1] = 0, message.length
        for byte in range(message.length):
            out[u64(size + 2 + byte)] = message.body[u64(byte)]
        number, size = number + 1, size + 2 + message.length
    return number - first, size
