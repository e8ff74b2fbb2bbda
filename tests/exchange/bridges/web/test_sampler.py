"""The sampler against the full decoder, on random feeds that are cut at random."""

import itertools
import random

import numpy as np
import pytest

from exchange.bridges.web.sampler import SECOND_NS, TRADES_KEPT, Bar, Sampler
from exchange.client.feed_session import FeedSession
from exchange.files.config import load_settings
from exchange_protocol.codes import EventKind, NoticeKind
from exchange_protocol.frames import Notice
from exchange_protocol.records import DEPTH_ROW, EVENT
from exchange_protocol.settings import build_directory

SYMBOLS = ["A", "B", "C"]
CHANNELS = ["trades", "depth", "bbo", "status"]


def record(dtype, **fields):
    made = np.zeros(1, dtype)
    for name, value in fields.items():
        made[name] = value
    return made.tobytes()


def greeting():
    directory = build_directory(load_settings(symbols=SYMBOLS))
    welcome = Notice(NoticeKind.WELCOME, directory.encode(), epoch=1, depth_levels=5).encode()
    return welcome + b"".join(
        record(EVENT, kind=EventKind.SUBSCRIBED, symbol=number, sequence=1) for number in range(3)
    )


def random_feed(dice):
    upcoming = [1, 1, 1]
    for step in range(1500):
        symbol, roll = dice.choice([0, 0, 0, 1, 1, 2]), dice.random()
        head = {"symbol": symbol, "time_ns": step * 10**7, "sequence": upcoming[symbol]}
        amount = dice.randint(1, 99)
        if roll < 0.7:
            upcoming[symbol] += 1
            price = dice.randint(1, 999)
            yield record(EVENT, kind=EventKind.TRADE, price=price, quantity=amount, **head)
        elif roll < 0.72:
            upcoming[symbol] += amount
            yield record(EVENT, kind=EventKind.GAP, quantity=amount, **head)
        elif roll < 0.75:
            yield record(EVENT, kind=EventKind.STATUS, phase=dice.randrange(4), **head)
        else:
            kind, rows = (EventKind.BBO, 1) if roll < 0.8 else (EventKind.DEPTH, dice.randint(1, 5))
            for rank in range(rows):
                level = {"bid_price": 99 - rank, "bid_quantity": amount, "bid_orders": 1}
                yield record(
                    DEPTH_ROW, kind=kind, rank=rank, last=rank == rows - 1, **level, **head
                )


def bars_of(trades):
    groups = {}
    for each in trades:
        groups.setdefault((each.symbol, each.time_ns // SECOND_NS * SECOND_NS), []).append(each)
    for key, group in sorted(groups.items()):
        prices, volume = [each.price for each in group], sum(each.quantity for each in group)
        yield Bar(*key, prices[0], max(prices), min(prices), prices[-1], volume, len(group))


def latest(events):
    return {(each.type, each.symbol): each for each in events if each.type not in ("trade", "gap")}


def tape(events, symbol):
    return [each for each in events if each.symbol == symbol and each.type in ("trade", "gap")]


def before(state, events):
    return tape(events[: events.index(state)], state.symbol)


def covered(events):
    return [each.sequence + at for each in events for at in range(getattr(each, "missed", 1))]


@pytest.mark.parametrize("seed", range(10))
def test_a_sample_is_a_true_summary(seed):
    dice = random.Random(seed)
    full, sampler = FeedSession(None, CHANNELS, None), Sampler(None, CHANNELS, None, 0)
    for session in (full, sampler):
        session.receive(greeting())
    data = b"".join(random_feed(dice))
    while data:
        cut = dice.choice([30, 100, 700, 9000, 40_000])
        for session in (full, sampler):
            session.receive(data[:cut])
        data, everything, sample = data[cut:], list(full.events), list(sampler.sample())
        full.events.clear()
        bars = [each for each in sample if isinstance(each, Bar)]
        events = sample[len(bars) :]
        assert bars == list(bars_of(each for each in everything if each.type == "trade"))
        assert latest(events) == latest(everything)
        assert len(events) == len(latest(events)) + sum(len(tape(events, s)) for s in SYMBOLS)
        for symbol in SYMBOLS:
            kept, whole = tape(events, symbol), tape(everything, symbol)
            own = [each.type for each in events if each.symbol == symbol]
            last = [at for at, kind in enumerate(own) if kind in ("trade", "gap")][-TRADES_KEPT:]
            skipped = own[: min(last, default=0)]
            assert "trade" not in skipped and ("gap", "gap") not in itertools.pairwise(skipped)
            assert kept[-TRADES_KEPT:] == whole[-TRADES_KEPT:]
            assert covered(kept) == covered(whole)
            for state in (each for each in latest(events).values() if each.symbol == symbol):
                assert covered(before(state, events)) == covered(before(state, everything))
        assert sampler.next_trade == full.next_trade
