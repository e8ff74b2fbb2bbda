import contextlib
import sqlite3
from decimal import Decimal
from pathlib import Path

import pytest

from exchange import Report, Venue
from exchange.bridges.fix.orders import FixOrder, MassCancel, Request
from exchange.bridges.fix.store import FILE, MAX_SESSIONS, Sent, SessionStore, Store
from exchange.bridges.fix.tags import OrdStatus
from exchange_protocol.errors import BadInput, StorageError


def write(folder, script):
    with contextlib.closing(sqlite3.connect(folder / FILE)) as database:
        database.executescript(script)


def test_format_1_still_opens(tmp_path):
    write(tmp_path, Path(__file__).with_name("format-1.sql").read_text())
    with contextlib.closing(Store(tmp_path, sync=False)) as store:
        alice = SessionStore(store, "alice")
        assert (alice.state.next_in, alice.state.next_out) == (8, 6)
        assert alice.state.checkpoint[1] > 1
        assert [each.kind for each in alice.sent(range(1, 9), 9)] == ["8"] * 3
        order = alice.find("a").order
        assert (order.name, order.filled, order.remaining) == ("b", 40, 60)
        assert (order.price, order.average_price) == (Decimal(11), Decimal(10))
        assert alice.waiting_orders() == [order]
        assert order.requests == [Request("replace", "c", 90, Decimal(12))]
        assert [(each.name, each.scope) for each in alice.state.mass_cancels] == [("d", "7")]
        assert isinstance(alice.state.mass_cancels[0], MassCancel)


def rows(folder):
    with contextlib.closing(sqlite3.connect(folder / FILE)) as database:
        tables = "sent", "names", "orders"
        return [database.execute(f"SELECT * FROM {each}").fetchall() for each in tables]


def test_a_session_of_format_1_goes_whole_to_the_first_that_may_inherit_it(tmp_path):
    write(tmp_path, Path(__file__).with_name("format-1.sql").read_text())
    before = rows(tmp_path)
    for _ in range(2):
        with contextlib.closing(Store(tmp_path, sync=False)) as store:
            sessions = [("4.2", None), ("desk", ""), ("later", "")]
            opened = [SessionStore(store, "alice", *each) for each in sessions]
            assert [each.state.next_in for each in opened] == [1, 8, 1]
            assert not opened[1].state.is_drop_copy
            assert opened[1].find("a").order.filled == 40
        assert rows(tmp_path) == before


@pytest.mark.slow
def test_a_session_goes_on_from_format_1_whatever_its_sub_ids(tmp_path, connect):
    write(tmp_path, Path(__file__).with_name("format-1.sql").read_text())
    with Venue("AAPL", data_dir=str(tmp_path)) as venue:
        fix = connect(venue, "alice")
        fix.next_out, fix.next_in = 8, 6
        fix.log_on(route="50=desk|").send("2", "7=3|16=3")
        next(each for each in iter(fix.read, None) if 43 in each).check("34=3|150=F|32=40")


def test_format_2_still_opens(tmp_path):
    write(tmp_path, Path(__file__).with_name("format-2.sql").read_text())
    with contextlib.closing(Store(tmp_path, sync=False)) as store:
        desk = SessionStore(store, "alice", "FIX.4.2\x01EXCHANGE\x01\x01desk")
        copy = SessionStore(store, "alice", "FIX.4.4\x01EXCHANGE\x01\x01")
        (order,) = desk.waiting_orders()
        assert (order.name, order.filled, order.stp, order.route) == ("a", 40, "2", {128: "fund"})
        assert order.requests == [Request("replace", "b", 0, Decimal(12), side="1", label="x")]
        assert [each.kind for each in desk.sent(range(1, 9), 9)] == ["8"] * 2
        assert copy.state.is_drop_copy and copy.order("AAPL", order.id).is_copy
        assert copy.original("AAPL", order.id) == order
        accepted = Report("accepted", 1, "alice", "AAPL", order.id)
        assert copy.answered_elsewhere(accepted) == Request("new", "a", side="1")


def test_an_account_has_only_so_many_sessions(store):
    for number in [*range(MAX_SESSIONS), 0]:
        SessionStore(store, "alice", str(number))
    with pytest.raises(BadInput, match="has its 256 FIX sessions"):
        SessionStore(store, "alice", "more")


def test_a_later_format_and_a_damaged_file_are_refused_and_left_alone(tmp_path):
    write(tmp_path, "PRAGMA user_version = 3")
    for content, cause in [((tmp_path / FILE).read_bytes(), "format 3"), (b"x" * 999, FILE)]:
        (tmp_path / FILE).write_bytes(content)
        with pytest.raises(StorageError, match=cause):
            Store(tmp_path, sync=False)
        assert (tmp_path / FILE).read_bytes() == content


def test_its_files_are_private_and_synced_on_request(tmp_path):
    with contextlib.closing(Store(tmp_path, sync=True)) as store:
        SessionStore(store, "../alice")
        assert {each.stat().st_mode & 0o777 for each in tmp_path.iterdir()} == {0o600}
        assert store.database.execute("PRAGMA synchronous").fetchone() == (2,)


def test_a_full_disk_loses_only_the_transaction(store):
    alice = SessionStore(store, "alice")
    store.database.execute("PRAGMA max_page_count = 1")
    with pytest.raises(StorageError, match="full"), alice.transaction():
        alice.state.next_out = 2
        alice.keep(Sent(1, "8", "", bytes(100_000)))
    assert SessionStore(store, "alice").state.next_out == 1


def test_old_orders_and_ids_are_forgotten_but_never_live_ones(store):
    alice = SessionStore(store, "alice")
    for number in range(300):
        status = OrdStatus.FILLED if number else OrdStatus.NEW
        order = FixOrder("AAPL", number, "1", str(number), status)
        with alice.transaction():
            alice.use(order.name, order)
            alice.keep(Sent(number, "8", "", b""))
            alice.state.executions += 1
            alice.put(order)
    kept = [0, *range(200, 300)]
    assert [number for number in range(300) if alice.find(str(number))] == kept
    assert [number for number in range(300) if alice.order("AAPL", number)] == kept
