"""Kills and pauses processes under load, then holds all that was seen against the model.

python -m tests.crash --rounds 200
"""

import argparse
import collections
import contextlib
import itertools
import os
import random
import signal
import socket
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from exchange import COMMAND, BookBuilder, Depth, Feed, Kind, Reason, Rejected, ReportKind, Venue
from exchange.client.tracker import decode_report
from exchange.load.flow import Flow, Mix, Target
from exchange_protocol.codes import EventKind
from exchange_protocol.prices import Directory
from gateway.accounts import read_names
from matcher.journal import Segment, list_segments
from matcher.snapshot_file import read_snapshot
from tests.model import Model
from tests.model_types import Listing, Terms
from tests.support import PATIENCE, kill_everything, pids, refused, wait_for

SYMBOLS = ["A", "B", "C", "D"]
TRADERS = 3
CASH = 100  # of one more account, which saves: it bids far below the market, with text ids
HALF = Fraction(1, 2)  # the lot of the last symbol
MOST_MESSAGES = 40_000  # for each trader; it normally stops far sooner


class Outcome(NamedTuple):
    kills: list[str]
    commands: int
    trades: int


def free_port():
    """One below the range that the system hands out, so that it stays free across a restart."""
    while True:
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port := random.SystemRandom().randrange(10_000, 30_000)))
            return port


def trade(client, seed, number, stop, progress):
    """Send batches until told to stop, and return every command that was sent."""
    flow = Flow(
        [Target(n, 1, 1000) for n in range(len(SYMBOLS))], Mix(40, 35, 15, 10), seed, number, 2000
    )
    dice, sent = random.Random(seed * 10 + number), []
    while not stop.is_set() and progress[number] < MOST_MESSAGES:
        lap, row = divmod(progress[number], len(flow.cycle))
        batch = flow.cycle[row : row + dice.choice([1, 1, 5, 40, 400])].copy()
        batch["client_order_id"] += lap * flow.adds
        batch["display"][::7] = 10
        client.process(batch)
        sent.append(batch)
        progress[number] += len(batch)
    return np.concatenate(sent)


def save(client, seed, stop):
    """Bid with all the money on every shard, send each id twice, and return the ids placed."""
    dice, placed, resting = random.Random(seed), [], []
    for text in itertools.takewhile(lambda _: not stop.is_set(), map(str, itertools.count())):
        terms = {"client_order_id": text, "take_profit": 99}
        try:
            resting.append(client.submit(dice.choice(SYMBOLS), "buy", 1000, "0.01", **terms))
        except Rejected as refusal:
            assert refusal.reason == Reason.BUYING_POWER, refusal
            with contextlib.suppress(Rejected, IndexError):  # it may have traded after all
                client.cancel(resting.pop(0))
            continue
        placed.append(text)
        with refused(Reason.DUPLICATE_ORDER_ID):
            client.submit(dice.choice(SYMBOLS), "buy", 1, "0.01", **terms)
        assert 10 * len(resting) <= CASH or any(client.fills(each) for each in SYMBOLS)
    return placed


def listen(feed, seen, builders, stop):
    while not stop.is_set():
        if event := feed.poll(0.05):
            builders[event.symbol].apply(event)
            seen[event.type, event.symbol].append(event)
            if event.type in ("trade", "depth"):
                seen["time", event.symbol].append(event.time_ns)


def signal_each(processes, number):
    for pid in processes:
        with contextlib.suppress(ProcessLookupError):  # killed a moment ago already
            os.kill(pid, number)


def run_round(seed, folder):
    dice, kills = random.Random(seed), []
    traders = [{"name": f"trader-{n}"} for n in range(TRADERS)]
    settings = {
        "port": free_port(), "feed_port": 0, "http_port": 0, "fix_port": 0, "data_dir": folder,
        "fsync": dice.random() < 0.2, "shards": dice.choice([1, 2, 3]),
        "rings": dict.fromkeys(["commands", "reports", "events"], dice.choice([64, 1024])),
        "journal": {"segment_mb": 0.05, "history_mb": 10_000}, "limits": {"accounts": 8},
        "accounts": [*traders, {"name": "saver", "cash": CASH}],
        "instruments": [{"symbol": SYMBOLS[-1], "lot": HALF}],
    }  # fmt: skip
    reports, seen = collections.defaultdict(list), collections.defaultdict(list)
    builders, progress = {symbol: BookBuilder(symbol) for symbol in SYMBOLS}, [0] * TRADERS
    stop_trading, stop_listening = threading.Event(), threading.Event()
    with contextlib.ExitStack() as stack:
        venue = stack.enter_context(Venue(SYMBOLS, **settings))
        clients = [
            stack.enter_context(
                venue.client(name, timeout=PATIENCE, on_report=reports[name].append)
            )
            for name in map("trader-{}".format, range(TRADERS))
        ]
        feed = stack.enter_context(
            Feed(venue.address, None, "trades,depth,orders", reconnect=PATIENCE)
        )
        saver = stack.enter_context(venue.client("saver", timeout=PATIENCE))
        pool = stack.enter_context(ThreadPoolExecutor(TRADERS + 2))
        stack.callback(stop_trading.set)
        stack.callback(stop_listening.set)
        listening = pool.submit(listen, feed, seen, builders, stop_listening)
        saving = pool.submit(save, saver, seed, stop_trading)
        trading = [
            pool.submit(trade, each, seed, n, stop_trading, progress)
            for n, each in enumerate(clients)
        ]

        def advance(messages):
            target = sum(progress) + messages
            wait_for(
                lambda: sum(progress) >= target or any(each.done() for each in trading), "progress"
            )

        for _ in range(dice.randint(2, 5)):
            advance(dice.choice([0, 10, 1000]))
            time.sleep(dice.random() * 0.005)  # not a wait: it moves the moment of the kill
            children = {name: pid for name, pid in pids(venue).items() if name != "bridges"}
            kills.append(victim := dice.choice([*children, "gateway", "everything"]))
            paused = dice.sample([venue.pid, *children.values()], dice.choice([0, 1, 1, 3]))
            kills += ["paused"] * len(paused)
            signal_each(paused, signal.SIGSTOP)
            time.sleep(dice.random() * 0.05 * bool(paused))  # nor this: rings fill meanwhile
            if victim == "everything":
                kill_everything(venue)
                settings["shards"] = dice.choice([1, 2, 3])
                venue = stack.enter_context(Venue(SYMBOLS, **settings))
            else:
                signal_each([children[victim]], signal.SIGKILL)
                time.sleep(dice.random() * 0.05 * bool(paused))
                signal_each(paused, signal.SIGCONT)
        advance(500)
        stop_trading.set()
        sent = [each.result() for each in trading]
        placed = saving.result()
        for client in clients:
            client.sync()
        books = {symbol: clients[0].depth(symbol, 10**6) for symbol in SYMBOLS}
        directory = Directory(clients[0].instruments.values())
        commands, expected_reports, expected_trades, model = run_model(folder, directory)
        recorded = [each.reference for each in saver.orders(limit=10_000) if each.reference]
        assert recorded[::-1] == placed, "the history differs"
        model.shard, model.terms[TRADERS] = model.markets, Terms(cash=CASH * 100)
        assert saver.balance().buying_power * 100 == max(0, model.buying_power(TRADERS))

        def feed_has_caught_up():
            assert not listening.done(), listening.exception()
            return all(
                len(seen["trade", symbol]) >= len(expected_trades[symbol])
                and Depth(seen["depth", symbol][-1].bids, seen["depth", symbol][-1].asks)
                == Depth(book.bids[:10], book.asks[:10])
                for symbol, book in books.items()
            )

        wait_for(feed_has_caught_up, "the feed")
        stop_listening.set()
        listening.result()
        while any(builders[symbol].depth(10**6) != book for symbol, book in books.items()):
            event = feed.poll(PATIENCE)
            assert event, "the order-by-order books differ"
            builders[event.symbol].apply(event)
            seen[event.type, event.symbol].append(event)

    terms = ["kind", "side", "quantity", "client_order_id", "price"]
    for instrument in directory:
        symbol, number = instrument.symbol, instrument.number
        for account, (client, own) in enumerate(zip(clients, sent, strict=True)):
            applied = commands[(commands["account"] == account) & (commands["symbol"] == number)]
            assert applied[terms].tolist() == own[own["symbol"] == number][terms].tolist(), (
                "not exactly once"
            )
            got = [
                without_sequence(each) for each in reports[client.account] if each.symbol == symbol
            ]
            assert got == expected_reports[client.account, symbol], "the reports differ"
        trades = [
            (t.trade_id, t.time_ns, instrument.to_ticks(t.price), instrument.to_units(t.quantity))
            for t in seen["trade", symbol]
        ]
        assert trades == expected_trades[symbol], "the trades differ"
        assert seen["time", symbol] == sorted(seen["time", symbol]), "time went back"
        in_ticks = [
            [(instrument.to_ticks(p), q / instrument.unit, n) for p, q, n in side]
            for side in (books[symbol].bids, books[symbol].asks)
        ]
        assert in_ticks == [list(side) for side in model.depth(number)], "the books differ"
    assert not any(each.type == "gap" for own in reports.values() for each in own)
    return Outcome(kills, len(commands), sum(map(len, expected_trades.values())))


def without_sequence(report):
    return replace(report, sequence=0)


def replay(journal, model):
    """Yields each command, once the model knows the buying power that the gateway gave it."""
    for name in list_segments(journal):
        lots = read_snapshot(name._replace(number=0).snapshot_path(journal)).instruments["lot"]
        model.shard = list(itertools.compress(model.markets, lots))
        for command in itertools.chain(*Segment(name.path(journal)).commands()):
            if command["kind"] == Kind.FUNDS:
                amount = (int(command["stop_price"]) << 64) + int(command["price"]) % 2**64
                model.terms[int(command["account"])] = Terms(cash=Fraction(amount, 10**9))
            yield command


def run_model(folder, directory):
    names, commands = read_names(folder), []
    model = Model([Listing()] * (len(SYMBOLS) - 1) + [Listing(unit=HALF)])
    reports, trades = collections.defaultdict(list), collections.defaultdict(list)
    for command in replay(folder / "journal", model):
        commands.append(command.tobytes())
        new_reports, events = model.apply(command)
        for raw in new_reports:
            if raw[0] != ReportKind.DONE:
                report = decode_report(raw, 0, names[raw[4]], directory)
                reports[report.account, report.symbol].append(report)
        for kind, _, symbol, _, _, time_ns, price, quantity, _, trade_id, _ in events:
            if kind == EventKind.TRADE:
                trades[SYMBOLS[symbol]].append((trade_id, time_ns, price, quantity))
    return np.frombuffer(b"".join(commands), COMMAND), reports, trades, model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments, outcomes = parser.parse_args(), []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.rounds):
        print(f"seed {seed}: ", end="", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            outcomes.append(run_round(seed, Path(folder)))
        print(outcomes[-1], flush=True)
    kills = collections.Counter(name.split()[0] for each in outcomes for name in each.kills)
    commands, trades = (
        sum(each.commands for each in outcomes),
        sum(each.trades for each in outcomes),
    )
    print(f"{len(outcomes)} rounds agree: {commands:,} commands, {trades:,} trades")
    print(f"kills: {dict(kills)}")


if __name__ == "__main__":
    main()
