"""Writing what happened: reports for an order's account, and events for the public feed.

One command can produce any amount of either. When a buffer is full, the book's owner is called
back to take what it holds, and the command carries on.
"""

from exchange_protocol.codes import EventKind, Reason, ReportFlag, ReportKind
from exchange_protocol.records import TERMS
from matcher.book import PUBLIC_FLAGS, SPECIAL, Book
from matcher.extras import extra_of
from ringbuf.jit import Record, i64, inline, outlined, u64
from ringbuf.native import call_back, clear_record, recast, unlikely


@inline
def spill(state: Record) -> None:
    call_back(state.spill)
    state.reports = 0
    state.events = 0


@inline
def report_in_room(book: Book) -> Record:
    book.state[0].reports += 1
    return book.reports[u64(book.state[0].reports - 1)]


@inline
def _next_report(book: Book) -> Record:
    if unlikely(book.state[0].reports == len(book.reports)):
        spill(book.state[0])
    return report_in_room(book)


@inline
def report_order(
    book: Book, command: Record, order: Record, kind: ReportKind, quantity: int
) -> Record:
    """Tell an order's account of its new state, and return the report."""
    own = order.account == command.account
    report = _next_report(book)
    report.kind = kind
    report.side = order.side
    report.reason = Reason.NONE
    report.flags = order.flags & PUBLIC_FLAGS | (ReportFlag.OWN.value if own else 0)
    report.account = order.account
    report.symbol = order.symbol
    report.quantity = quantity
    report.remaining = order.remaining
    report.client_order_id = order.client_order_id
    report.price = order.price
    report.filled = order.filled
    report.request = command.request if own else u64(0)
    report.time_ns = command.time_ns
    report.venue_id = order.venue_id
    return report


@inline
def write_terms(terms: Record, named: Record, venue_id: int) -> None:
    """Those that both a command and an order have."""
    clear_record(terms)
    terms.kind, terms.tif, terms.display = ReportKind.TERMS, named.tif, named.display
    terms.account, terms.symbol = named.account, named.symbol
    terms.client_order_id, terms.venue_id = named.client_order_id, venue_id


@inline
def write_all_terms(book: Book, slot: int, terms: Record) -> None:
    extra = extra_of(book, slot)
    write_terms(terms, book.orders[slot], book.orders[slot].venue_id)
    terms.role, terms.flags, terms.parent_id = extra.role, extra.flags, extra.parent_id
    terms.trail, terms.trail_ppm = extra.trail, extra.trail_ppm
    terms.stop_price, terms.expire_ns = extra.stop_price, extra.expire_ns


@inline
def next_terms(book: Book) -> Record:
    return recast(_next_report(book), TERMS)


@outlined
def report_terms(book: Book, command: Record, slot: int, kind: ReportKind) -> None:
    """Report an order that has a new venue id. The history is first told what that leaves out."""
    order = book.orders[slot]
    is_news = order.flags & SPECIAL or (kind == ReportKind.ACCEPTED and order.tif | order.display)
    if book.state[0].writes_terms and is_news:
        write_all_terms(book, slot, next_terms(book))
    report_order(book, command, order, kind, i64(order.remaining))


@inline
def _report_command(book: Book, command: Record, kind: ReportKind) -> Record:
    report = _next_report(book)
    clear_record(report)
    report.kind = kind
    report.flags = ReportFlag.OWN
    report.account = command.account
    report.symbol = command.symbol
    report.client_order_id = command.client_order_id
    report.request = command.request
    report.time_ns = command.time_ns
    return report


@inline
def refuse(book: Book, command: Record, reason: int) -> None:
    report = _report_command(book, command, ReportKind.REJECTED)
    report.reason = reason
    report.side = command.side
    report.price = command.price
    report.quantity = command.quantity


@inline
def conclude(book: Book, command: Record) -> None:
    """Mark the end of a command's outcome, on its last report if that is for its account."""
    count = book.state[0].reports
    report = book.reports[u64(max(count - 1, 0))]
    if unlikely(count == 0 or report.flags & (ReportFlag.OWN | ReportFlag.LAST) != ReportFlag.OWN):
        report = _report_command(book, command, ReportKind.DONE)
    report.flags |= ReportFlag.LAST


@inline
def _make_room_for_event(book: Book) -> None:
    state = book.state[0]
    if unlikely(state.events == len(book.events)):
        # The reports stay: without the last one `conclude` would add a DONE, and their number
        # would depend on how commands were batched.
        reports, state.reports = state.reports, 0
        spill(state)
        state.reports = reports


@inline
def _begin_event(book: Book, kind: EventKind, symbol: int, sequence: int, time_ns: int) -> Record:
    state = book.state[0]
    event = book.events[u64(state.events)]
    state.events += 1
    clear_record(event)
    event.kind = kind
    event.symbol = symbol
    event.sequence = sequence
    event.time_ns = time_ns
    return event


@inline
def next_event(book: Book, kind: EventKind, symbol: int, sequence: int, time_ns: int) -> Record:
    _make_room_for_event(book)
    return _begin_event(book, kind, symbol, sequence, time_ns)


@inline
def announce_in_room(
    book: Book, command: Record, order: Record, kind: EventKind, quantity: int, trade_id: int = 0
) -> None:
    """Count a change to what an order shows, and publish it if anyone is listening."""
    if not book.state[0].publishes:
        return
    instrument = book.instruments[order.symbol]
    instrument.order_events += 1
    if book.state[0].publishes_orders:
        event = _begin_event(book, kind, order.symbol, instrument.order_events, command.time_ns)
        event.side = order.side
        event.phase = instrument.phase
        event.price = order.price
        event.quantity = quantity
        event.order_id = order.venue_id
        event.trade_id = trade_id


@inline
def announce(
    book: Book, command: Record, order: Record, kind: EventKind, quantity: int, trade_id: int = 0
) -> None:
    _make_room_for_event(book)
    announce_in_room(book, command, order, kind, quantity, trade_id)
