"""Compiles, or loads from the cache, all that the children will call, so that they inherit it."""

import os
import signal
from typing import Any

import numpy as np

from exchange_protocol import records
from gateway import report_logs, routing
from marketdata import selection, tape
from marketdata.itch import messages
from matcher import book as books
from matcher import process, publisher, queries, shard, snapshot
from ringbuf import archive, idle, jit, ring
from ringbuf.jit import Array, specialize

PACKAGES = "matcher", "gateway", "marketdata", "ringbuf"


def is_cached() -> bool:
    return all(map(jit.is_cached, PACKAGES))


def _of(dtype: Any, dimensions: int = 1) -> Array:
    return np.zeros((1,) * dimensions, dtype)


def _rings(record: np.dtype[Any]) -> ring.Rings:
    return ring.Rings(_of(ring.CONTROL), _of(record, 2))


def _archive(record: np.dtype[Any]) -> archive.Archive:
    return archive.Archive(_of(archive.HEADER), _of(archive.MARK), _of(archive.LOG), _of(record, 2))


def _load_matching() -> None:
    book = books.create_book(1, _of(books.INSTRUMENT), _of(books.ACCOUNT), _of(books.LIMIT, 2))
    specialize(process.process, book, _of(records.COMMAND))


def _load_the_rest(itch: bool) -> None:
    book = books.create_book(1, _of(books.INSTRUMENT), _of(books.ACCOUNT), _of(books.LIMIT, 2))
    words, commands, events = _of("i8"), _of(records.COMMAND), _of(records.EVENT)
    controls, orders = _of(ring.CONTROL), _of(records.ORDER_ROW)
    changed = publisher.Changed(words, words, _of("?"))
    stats, pace = _of(records.SHARD_STATS), _of(idle.PACE)
    specialize(snapshot.put_back, book, orders)
    specialize(queries.best_prices, book, 0)
    specialize(queries.write_depth, book, 0, 0, _of(records.DEPTH_ROW))
    specialize(queries.write_orders, book, 0, 0, orders)
    specialize(queries.write_order, book, commands, orders)
    specialize(publisher.mark_all, changed, book.instruments)
    specialize(publisher.write_changed, book, changed, 0, 0, False)
    specialize(shard.next_batch, _rings(records.COMMAND), controls, pace)
    specialize(
        shard.finish_batch,
        _rings(records.COMMAND),
        commands,
        changed,
        book.instruments,
        book.state,
        stats,
    )

    specialize(idle.spin, controls, controls, 0, pace)
    specialize(idle.sleep, controls, controls, 0, 0, 0, idle.SCRATCH)
    for record in (records.REPORT, records.EVENT, records.ANSWER_PIECE):
        specialize(ring.write, _rings(record), 0, _of(record))
        specialize(idle.wait_for_room, _rings(record), 0, 0, 0, pace, 0, idle.SCRATCH)
    specialize(ring.write, _rings(records.FEED_REQUEST), 0, _of(records.FEED_REQUEST))
    specialize(ring.peek, _rings(records.FEED_REQUEST), 0)
    for record in (records.COMMAND, records.FEED_REQUEST):
        specialize(ring.consume, _rings(record), 0, 0)

    mail, answers, table = _archive(records.REPORT), _rings(records.ANSWER_PIECE), _of("i8", 2)
    routes = routing.Routes(
        _rings(records.COMMAND), _of(routing.CURSOR), _of("u1"), _of(routing.PERMIT), table
    )
    specialize(routing.route, routes, commands, 0, 0, 0, 0, 0)
    specialize(report_logs.post, mail, 0, _of(records.REPORT), table)
    specialize(report_logs.collect, _rings(records.REPORT), answers, mail, table)
    specialize(report_logs.take_piece, answers, 0, mail, _of(records.ANSWER_PIECE))

    trades, depth, wanted = (
        _archive(records.EVENT),
        _of(records.DEPTH_ROW, 2),
        _of(selection.SUBSCRIPTION),
    )
    known = tape.Tape(trades, _of(tape.SYMBOL), events, depth, depth, table, words, words, events)
    specialize(tape.keep_trades, trades, events)
    specialize(tape.absorb, _rings(records.EVENT), known, False)
    specialize(selection.select, events, wanted, events)
    specialize(selection.select_gaps, known, wanted, words, events)
    specialize(selection.select_depth, known, wanted, words, events, 0)
    if itch:
        log = messages.Log(words, _of(messages.MESSAGE), _of(messages.STOCK))
        specialize(messages.write_system_event, log, 0, 0)
        specialize(messages.write_directory, log, 0, 0)
        specialize(messages.write_events, log, events)
        specialize(messages.pack_blocks, log, 0, 0, _of("u1"))


def load(itch: bool) -> None:
    """With a cold cache, a second process compiles half of it meanwhile."""
    helper = -1 if is_cached() else os.fork()
    if helper == 0:
        try:
            for each in (signal.SIGINT, signal.SIGTERM):
                signal.signal(each, signal.SIG_DFL)
            _load_the_rest(itch)
        finally:
            os._exit(0)
    try:
        _load_matching()
    except BaseException:
        if helper > 0:
            os.kill(helper, signal.SIGKILL)
        raise
    finally:
        if helper > 0:
            os.waitpid(helper, 0)
    _load_the_rest(itch)
