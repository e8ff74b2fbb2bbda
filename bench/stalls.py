"""The longest that a user of one symbol waits while something costly is done in another."""

import contextlib
import http.client
import tempfile
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeAlias

import numpy as np

from bench.measure import Effort, Samples, run_alone, spread, table
from bench.processes import FORK, elsewhere, symbols
from exchange import COMMAND, Client, Feed, Kind, Side, Venue
from exchange_protocol.records import Records

LEVELS, REPEATS, ICEBERGS = 1000, 100, 200
BUSY, QUIET = symbols(2)
PATIENCE_S = 300

Case: TypeAlias = Callable[[], object]


def _orders(count: int, **fields: object) -> Records:
    batch = np.zeros(count, COMMAND)
    batch["client_order_id"] = np.arange(1, count + 1)
    for name, value in {"kind": Kind.NEW, "quantity": 1, **fields}.items():
        batch[name] = value
    return batch


def _get(venue: Venue, path: str) -> None:
    with contextlib.closing(http.client.HTTPConnection(venue.http_address)) as connection:
        connection.request("GET", path, headers={"X-Account": "maker"})
        if (response := connection.getresponse()).status != 200:
            raise SystemExit(response.read().decode())


def _watch(venue: Venue, by_http: bool, pipe: Connection) -> None:
    """Between two words on the pipe: the longest round trip, and the matcher's most work in one."""
    clock = ~venue.ready["pids"]["matchers"][0] << 3 | 2  # Linux's id for its processor time
    with venue.client("watcher", timeout=PATIENCE_S) as client:
        while pipe.recv():
            longest = np.zeros(2)
            pipe.send(True)
            while not (longest.any() and pipe.poll(0.001)):
                began = time.perf_counter(), time.clock_gettime(clock)
                if by_http:
                    _get(venue, f"/v1/depth/{QUIET}")
                else:
                    client.submit(QUIET, "buy", 1, 1, tif="ioc")
                ended = time.perf_counter(), time.clock_gettime(clock)
                longest = np.maximum(longest, np.subtract(ended, began) * 1000)
            pipe.recv()
            pipe.send(longest)


def _measure(venue: Venue, case: Case, rounds: int, by_http: bool = False) -> list[str]:
    ours, theirs = FORK.Pipe()
    results: list[Samples] = []
    with elsewhere(_watch, venue, by_http, theirs):
        theirs.close()
        for _ in range(rounds + 1):
            ours.send(True)
            ours.recv()
            case()
            ours.send(True)
            results.append(ours.recv())
    return [spread(each) for each in zip(*results[1:], strict=True)]


def _save_a_snapshot(folder: Path) -> None:
    """A matcher writes its snapshot again when it is deleted, which needs no flood to cause it."""
    for path in folder.rglob("*.snapshot"):
        path.unlink()
    while not any(folder.rglob("*.snapshot")):
        time.sleep(0.01)


def _cases(
    venue: Venue, folder: Path, client: Client, count: int, effort: Effort
) -> Iterator[tuple[str, Case]]:
    def repeated(work: Case) -> Case:
        return lambda: [work() for _ in range(REPEATS)]

    def cancel_one() -> None:
        client.submit(BUSY, "sell", 1, 11)
        client.cancel_all()

    def list_the_book() -> None:
        with Feed(venue.address, BUSY, "orders") as feed:
            next(feed)

    def sweep() -> None:
        size = effort.size(10**6)
        client.process(_orders(ICEBERGS, side=Side.SELL, price=1, quantity=size, display=1))
        client.process(_orders(1, client_order_id=0, price=1, quantity=ICEBERGS * size))

    yield "Nothing", lambda: time.sleep(0.2)
    yield (
        "FOKs that cannot fill",
        repeated(lambda: client.submit(BUSY, "buy", count + 1, 99, tif="fok")),
    )
    yield "`cancel_all()` of one order", repeated(cancel_one)
    client.set_phase(BUSY, "auction")
    yield "Orders in a crossed auction", repeated(lambda: client.submit(BUSY, "buy", 1, 99))
    client.cancel_all()
    client.set_phase(BUSY, "open")
    yield "A journal snapshot", lambda: _save_a_snapshot(folder)
    yield "An order-by-order snapshot", list_the_book
    for name, offset in (("first", 0), ("middle", count // 2), ("last", count - 1)):
        path = f"/v1/orders?limit=1&offset={offset}"
        yield f"HTTP: the {name} page of orders", repeated(lambda path=path: _get(venue, path))  # type: ignore[misc]
    yield "One order through 200 icebergs", sweep


def _with_a_book(count: int, effort: Effort) -> Iterator[list[str]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Venue([BUSY, QUIET], shards=1, idle="sleep", data_dir=folder) as venue,
        venue.client(timeout=PATIENCE_S) as client,
    ):
        with venue.client("maker", timeout=PATIENCE_S) as maker:
            maker.process(_orders(count, side=Side.SELL, price=100 + np.arange(count) % LEVELS))
        for name, case in _cases(venue, Path(folder), client, count, effort):
            yield [name, f"{count:,}", *_measure(venue, case, effort.rounds, "HTTP" in name)]


def _with_many_accounts(effort: Effort) -> list[str]:
    listed = symbols(effort.size(10_000))
    accounts = [{"name": f"account-{number}"} for number in range(effort.size(4000))]
    with (
        tempfile.TemporaryDirectory() as folder,
        Venue(listed, shards=1, idle="sleep", data_dir=folder, accounts=accounts) as venue,
        venue.client(accounts[-1]["name"]) as last,
    ):
        for side in ("buy", "sell"):
            last.submit(listed[-1], side, 1, 1)
        cells = _measure(venue, lambda: _save_a_snapshot(Path(folder)), effort.rounds)
    return [
        f"A journal snapshot, {len(listed):,} symbols by {len(accounts):,} accounts",
        "0",
        *cells,
    ]


def _rows(effort: Effort) -> Iterator[list[str]]:
    for count in (10_000, 1_000_000):
        yield from _with_a_book(effort.size(count), effort)
    yield _with_many_accounts(effort)


def report(effort: Effort) -> None:
    """What one symbol's costly commands make a user of another wait. It needs Linux."""
    heads = ["Meanwhile", "Resting orders", "Longest wait, ms", "The matcher's work in one, ms"]
    table("Stalls", heads, _rows(effort))


if __name__ == "__main__":
    run_alone(report)
