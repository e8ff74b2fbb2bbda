"""Sends flow over several connections from one thread, and times every answer."""

import contextlib
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from exchange.client.connection import TradingConnection
from exchange.client.trading import TradingSession
from exchange.load.flow import STEP_SHIFT, STOP_SHIFT, Flow, Mix, Size, Target
from exchange.load.histogram import latency_counts
from exchange.load.result import LoadResult, summarize
from exchange.load.sender import Sender, count_answers, count_details, write_frames
from exchange.load.subscribers import Subscribers, TradeTimes
from exchange.load.tally import Tally
from exchange_protocol.errors import ExchangeError
from exchange_protocol.prices import Instrument
from ringbuf import jit

USUAL_PRICE = 10_000  # ticks


class Interrupted(ExchangeError):
    """Ctrl-C ended the run early."""


class Plan(NamedTuple):
    """With no `account`, each connection has its own. With no `rate`, it runs flat out."""

    messages: int
    clients: int = 2
    rate: float | None = None
    seed: int = 0
    mix: Mix = Mix()
    symbols: Sequence[str] = ()
    account: str | None = None
    token: str | None = None
    keep_orders: bool = False
    sizes: Sequence[Size] = (Size(),)
    skew: float = 0
    subscribers: int = 0
    breakdown: bool = False
    step: int = 0  # of a ramp, whose ids must not be those that an earlier step left resting


def _target(client: TradingConnection, instrument: Instrument) -> Target:
    """Trade around the book if there is one, so as not to wreck it."""
    depth = client.call(client.session.depth, instrument.symbol, 1)
    prices = [level.price for level in depth.bids + depth.asks]
    prices = prices or list(filter(None, [instrument.reference_price]))
    price = sum(map(instrument.to_ticks, prices)) // len(prices) if prices else USUAL_PRICE
    return Target(instrument.number, instrument.lot_units, price)


def _wait(busy: list[tuple[TradingConnection, Sender]]) -> float:
    """Until there is something to do. Returns the seconds that it slept.

    A sleep is too coarse for a message that is due soon.
    """
    wait_ms = (min(sender.next_due_ns() for _, sender in busy) - time.monotonic_ns()) / 1e6
    if wait_ms < 2:
        os.sched_yield()
        return 0.0
    poller = select.poll()
    for client, _ in busy:
        client.session.top_up()
        if (descriptor := client.fileno()) >= 0:
            has_more = bool(client.session.outgoing)
            poller.register(descriptor, select.POLLIN | select.POLLOUT * has_more)
    began = time.monotonic()
    poller.poll(int(min(wait_ms - 1, 20)))
    return time.monotonic() - began


@contextlib.contextmanager
def _deferred_ctrl_c() -> Iterator[list[int]]:
    """The first is only noted, as an exception could fall in the middle of a frame."""
    noted: list[int] = []
    usual = signal.default_int_handler
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not usual:
        yield noted
        return

    def note(number: int, _: object) -> None:
        noted.append(number)
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, note)
    try:
        yield noted
    finally:
        signal.signal(signal.SIGINT, usual)


def _drive(
    pairs: list[tuple[TradingConnection, Sender]],
    tally: Tally,
    on_progress: Callable[[int], None],
    ctrl_c: list[int],
) -> None:
    answered, answered_at, shown_at = 0, time.monotonic(), 0.0
    began = pairs[0][1].start_ns / 1e9
    while busy := [(client, sender) for client, sender in pairs if sender.parts]:
        tally.waited_s += _wait(busy)
        for client, _ in busy:
            client.session.top_up()
            client.run_until(bool, 0)  # one round of sending and reading
        now, total = time.monotonic(), sum(sender.answered for _, sender in pairs)
        if total > answered or not any(sender.is_waiting for _, sender in busy):
            answered, answered_at = total, now
        elif now - answered_at > pairs[0][0].timeout:
            raise ExchangeError(f"the venue answered nothing for {pairs[0][0].timeout:g} s")
        if now - began >= tally.next_sample_s:
            tally.sample(now - began, total)
        if now - shown_at > 0.1:
            shown_at = now
            on_progress(total)
        if ctrl_c:
            for client, sender in pairs:
                sender.stop_sending()
                if not sender.parts:  # or it would go on taking the client's reports
                    client.session.finish(sender)


def _connect(address: str | None, plan: Plan, number: int) -> TradingConnection:
    name = plan.account or f"load-{plan.seed % 10**12}-{number}"
    return TradingConnection(TradingSession(name, plan.token, missed_reports=False), address)


def _senders(clients: list[TradingConnection], plan: Plan, tally: Tally) -> list[Sender]:
    directory = clients[0].session.tracker.directory
    instruments = list(map(directory.find, plan.symbols)) or directory
    targets = [_target(clients[0], each) for each in instruments]
    interval_ns, senders = len(clients) * 1e9 / plan.rate if plan.rate else 0.0, []
    for number, client in enumerate(clients):
        share = len(range(number, plan.messages, len(clients)))
        flow = Flow(targets, plan.mix, plan.seed, number + 1, share, plan.sizes, plan.skew)
        flow.cycle["client_order_id"] += (plan.step << STEP_SHIFT) % 2**STOP_SHIFT
        senders.append(Sender(client.session.new_tag(share), flow, share, interval_ns, tally))
    return senders


def _count_late_trades(client: TradingConnection, sender: Sender) -> None:
    """Other connections go on triggering its stops after its own last answer."""
    sender.parts = 1
    client.session.start(sender)
    client.call(client.session.sync)
    client.session.finish(sender)


def _tidy(pairs: list[tuple[TradingConnection, Sender]], plan: Plan) -> None:
    if plan.mix.stop:
        for pair in pairs:
            _count_late_trades(*pair)
    if not (plan.keep_orders or plan.account):
        scope: Sequence[str | None] = plan.symbols  # another symbol's venue may be down
        for client, _ in pairs:
            for symbol in scope or [None]:
                client.call(client.session.cancel_all, symbol, None)


def run_load(
    address: str | None, plan: Plan, on_progress: Callable[[int], None] = lambda answered: None
) -> tuple[LoadResult, ExchangeError | None]:
    """The result, and what cut the run short if something did."""
    jit.prepare([write_frames, count_answers, count_details])
    with contextlib.ExitStack() as stack:
        clients = [
            stack.enter_context(_connect(address, plan, number))
            for number in range(min(plan.clients, plan.messages))
        ]
        directory = clients[0].session.tracker.directory
        tally = Tally(len(directory) * plan.breakdown, TradeTimes() if plan.subscribers else None)
        senders = _senders(clients, plan, tally)
        pairs = list(zip(clients, senders, strict=True))
        subscribers = stack.enter_context(Subscribers(address, plan.symbols, plan.subscribers))
        started_at, start_ns, failure, feed = time.time(), time.monotonic_ns(), None, None
        for number, (client, sender) in enumerate(pairs):
            sender.start_ns = start_ns + (number * 1e9 / plan.rate if plan.rate else 0)
            client.session.start(sender)
        try:
            with _deferred_ctrl_c() as ctrl_c:
                _drive(pairs, tally, on_progress, ctrl_c)
        except ExchangeError as error:
            failure = error
        seconds = (time.monotonic_ns() - start_ns) / 1e9
        failure = failure or next((sender.error for sender in senders if sender.error), None)
        if not failure:
            _tidy(pairs, plan)
        if not failure and tally.trade_times:
            try:
                feed = subscribers.finish(tally.trade_times)
            except ExchangeError as error:
                failure = error
    if ctrl_c and not failure:
        failure = Interrupted("the run was interrupted")
    totals = {
        "messages": sum(sender.messages for sender in senders),
        "acknowledged": sum(sender.answered for sender in senders),
        "refused": int(tally.counts.refusals.sum()),
        "trades": int(tally.counts.trades[0]),
    }
    return summarize(
        totals,
        started_at,
        seconds,
        latency_counts(tally.counts.histogram),
        offered_rate=plan.rate,
        generator_limit=tally.generator_limit(not plan.rate, seconds),
        feed=feed,
        **tally.details(directory),
    ), failure
