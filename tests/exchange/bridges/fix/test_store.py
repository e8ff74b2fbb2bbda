import contextlib
import sqlite3
from decimal import Decimal
from pathlib import Path

import pytest

from exchange.bridges.fix.orders import FixOrder, MassCancel, Request
from exchange.bridges.fix.store import FILE, AccountStore, Sent, Store
from exchange.bridges.fix.tags import OrdStatus
from exchange_protocol.errors import StorageError


def write(folder, script):
    with contextlib.closing(sqlite3.connect(folder / FILE)) as database:
        database.executescript(script)


def test_format_1_still_opens(tmp_path):
    write(tmp_path, Path(__file__).with_name("format-1.sql").read_text())
    with contextlib.closing(Store(tmp_path, sync=False)) as store:
        alice = AccountStore(store, "alice")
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


def test_a_later_format_and_a_damaged_file_are_refused_and_left_alone(tmp_path):
    write(tmp_path, "PRAGMA user_version = 2")
    for content, cause in [((tmp_path / FILE).read_bytes(), "format 2"), (b"x" * 999, FILE)]:
        (tmp_path / FILE).write_bytes(content)
        with pytest.raises(StorageError, match=cause):
            Store(tmp_path, sync=False)
        assert (tmp_path / FILE).read_bytes() == content


def test_its_files_are_private_and_synced_on_request(tmp_path):
    with contextlib.closing(Store(tmp_path, sync=True)) as store:
        AccountStore(store, "../alice")
        assert {each.stat().st_mode & 0o777 for each in tmp_path.iterdir()} == {0o600}
        assert store.database.execute("PRAGMA synchronous").fetchone() == (2,)


def test_a_full_disk_loses_only_the_transaction(store):
    alice = AccountStore(store, "alice")
    store.database.execute("PRAGMA max_page_count = 1")
    with pytest.raises(StorageError, match="full"), alice.transaction():
        alice.state.next_out = 2
        alice.keep(Sent(1, "8", "", bytes(100_000)))
    assert AccountStore(store, "alice").state.next_out == 1


def test_old_orders_and_ids_are_forgotten_but_never_live_ones(store):
    alice = AccountStore(store, "alice")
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
