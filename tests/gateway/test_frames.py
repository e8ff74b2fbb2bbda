"""The order port, spoken to in raw bytes."""

import contextlib
import random

import pytest

from exchange import Reason, ReportFlag, ReportKind, Venue
from tests.support import pids
from tests.wire import Notice, Wire, command, login, subscribe


@contextlib.contextmanager
def logged_in(venue, account=b"raw", **fields):
    with Wire(venue.address, login(account, **fields)) as wire:
        wire.welcome = wire.read()
        assert wire.welcome.kind == 128
        yield wire


def test_frames_may_be_split_at_any_byte(venue):
    stream = login(b"raw") + command(id=7, request=5) + command(kind=2, id=7, request=6)
    with Wire(venue.address) as wire, venue.client() as other:
        for byte in stream:
            wire.send(bytes([byte]))
            other.status()  # so that the gateway has read this byte by itself
        welcome, accepted, canceled = wire.read(), wire.read(), wire.read()
    assert welcome.payload[:4] + welcome.payload[64:68] == b"AAPLMSFT"
    assert (accepted.kind, accepted.id, accepted.request) == (ReportKind.ACCEPTED, 7, 5)
    assert (canceled.kind, canceled.quantity, canceled.request) == (ReportKind.CANCELED, 10, 6)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"symbol": 2}, Reason.UNKNOWN_SYMBOL),
        ({"symbol": 0xFFFF}, Reason.UNKNOWN_SYMBOL),
        ({"price": 0}, Reason.BAD_PRICE),
        ({"price": -1}, Reason.BAD_PRICE),
        ({"price": 2**42}, Reason.BAD_PRICE),
        ({"quantity": 0}, Reason.BAD_QUANTITY),
        ({"side": 2}, Reason.BAD_COMMAND),
        ({"tif": 4}, Reason.BAD_COMMAND),
        ({"flags": 128}, Reason.BAD_COMMAND),
    ],
)
def test_a_bad_field_is_refused_and_the_connection_goes_on(venue, fields, reason):
    with logged_in(venue) as wire:
        wire.send(command(**fields) + command(id=2))
        refusal, accepted = wire.read(), wire.read()
    assert (refusal.kind, refusal.reason) == (ReportKind.REJECTED, reason)
    assert accepted.kind == ReportKind.ACCEPTED


@pytest.mark.parametrize(
    ("first", "reason", "words"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", Reason.BAD_FRAME, b"binary protocol"),
        (login(b"raw", version=3), Reason.BAD_VERSION, b"versions 1 to 2, not 3"),
        (login(b"\xff\xfe"), Reason.BAD_LOGIN, b"UTF-8"),
        (login(b"a\nb"), Reason.BAD_LOGIN, b"printable"),
        (login(b"raw", flags=4), Reason.BAD_LOGIN, b"flags"),
        (login(b"raw") + command(kind=99) + command(), Reason.BAD_FRAME, b"kind 99"),
        (login() + command(), Reason.BAD_FRAME, b"no account"),
    ],
)
def test_garbage_closes_only_its_own_connection(venue, first, reason, words):
    with venue.client("alice") as alice:
        resting = alice.submit("AAPL", "buy", 5, "9.00")
        with Wire(venue.address, first) as wire:
            error = wire.until_closed()[-1]
        assert (error.kind, error.reason) == (129, reason)
        assert words in error.payload
        assert alice.depth("AAPL").bids == [(9, 5, 1)]
        assert alice.cancel(resting).status == "canceled"


def test_an_account_sees_its_own_reports_and_nothing_of_the_others(venue):
    with logged_in(venue, b"maker") as maker, logged_in(venue, b"taker") as taker:
        maker.send(command(id=1, request=11))
        assert maker.read().flags == ReportFlag.OWN | ReportFlag.LAST
        taker.send(command(kind=2, id=1) + command(side=1, id=2, quantity=4, request=22))
        assert taker.read().reason == Reason.UNKNOWN_ORDER
        assert [taker.read().id, taker.read().id] == [2, 2]
        fill = maker.read()
        assert (fill.id, fill.remaining, fill.request, fill.flags) == (1, 6, 0, ReportFlag.MAKER)
        maker.send(command(kind=36))
        assert isinstance(maker.read(), Notice)


def test_a_client_cannot_set_the_fields_that_the_gateway_stamps(venue):
    with logged_in(venue) as wire:
        wire.send(command(id=1) + command(id=2)[:48] + b"\xff" * 16)
        honest, forged = wire.read(), wire.read()
    assert (forged.kind, forged.account) == (ReportKind.ACCEPTED, honest.account)
    assert forged.time_ns >= honest.time_ns


def test_a_session_that_logs_in_again_ends_its_old_connection(venue):
    with logged_in(venue, session=9) as old, logged_in(venue, session=9):
        assert old.until_closed() == []


def mangled(dice, frame):
    frame = bytearray(frame)
    for _ in range(dice.choice([0, 1, 1, 2, 8, 64])):
        frame[dice.randrange(len(frame))] = dice.choice([0, 1, 127, 255, dice.randrange(256)])
    return bytes(frame)


def fuzz(venue, seed):
    dice, kinds = random.Random(seed), [1, 1, 1, 1, 2, 3, 3, 4, 5, 6, 7, 32, 33, 34, 35, 36]
    for _ in range(150):
        frames = [
            command(
                dice.choice(kinds),
                dice.randrange(2),
                symbol=dice.choice([0, 1, 0xFFFF]),
                id=dice.randrange(9),
            )
            for _ in range(200)
        ]
        frames = [frame[:1] + mangled(dice, frame[1:]) for frame in frames]
        control = mangled(
            dice, bytes([48, dice.randrange(1, 7)]).ljust(24, b"\0") + b"other".ljust(40, b"\0")
        )
        hello = login(b"fuzz") if dice.random() < 0.8 else mangled(dice, login(b"fuzz"))
        wants = [mangled(dice, subscribe(dice.randrange(32), dice.randrange(2))) for _ in range(4)]
        for address, stream in (
            (venue.address, [hello, *frames, control, dice.randbytes(70)]),
            (venue.feed_address, [hello[:64], *wants]),
        ):
            with Wire(address, b"".join(stream)) as wire:
                wire.socket.shutdown(1)
                wire.until_closed()


@pytest.mark.slow
def test_fuzzed_frames_crash_nothing_and_stay_in_bounds(monkeypatch):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    with Venue("AAPL,MSFT") as venue:
        before = pids(venue)
        fuzz(venue, seed=1)
        venue.reset()
        with venue.client("alice") as alice:
            assert alice.submit("AAPL", "buy", 1, 1).status == "open"
            assert sum(shard.messages for shard in alice.status().shards) > 10_000
        assert pids(venue) == before, venue.log
