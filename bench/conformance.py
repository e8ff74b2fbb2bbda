"""Prints the SHA-256 of a workload's reports, in the text form of the Flash One benchmark."""

import argparse
import hashlib
from pathlib import Path

from bench.workloads import read_workload
from exchange import Kind, OrderBook, Venue
from exchange.client.tracker import ACCEPTED, CANCELED, FILL, MAKER, REJECTED
from exchange_protocol.records import Records


def digest(commands: Records, reports: Records) -> str:
    """Reports come in the order of their commands, whose row is their `request`."""
    lines, kinds, maker = [], commands["kind"].tolist(), 0
    fields = ["kind", "flags", "request", "side", "client_order_id", "price", "quantity"]
    for kind, flags, row, side, order_id, price, quantity in reports[fields].tolist():
        if kind == FILL and flags & MAKER:
            maker = order_id
        elif kind == FILL:
            lines.append((row, f"1,{row},{price},{quantity},{maker},{order_id}"))
        elif kind == CANCELED:
            lines.append((row, f"2,{row},{side},{order_id},{price}"))
        elif kind == REJECTED:
            lines.append((row, f"{4 if kinds[row] == Kind.CANCEL else 5},{row},{order_id}"))
        else:
            code = 0 if kind == ACCEPTED else 3
            lines.append((row, f"{code},{row},{side},{order_id},{price},{quantity}"))
    lines.sort(key=lambda line: (line[0], line[1][0]))
    return hashlib.sha256("\n".join(text for _, text in lines).encode()).hexdigest()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.conformance", description=__doc__)
    parser.add_argument("file", type=Path, help="a workload, as .bin or .npz")
    parser.add_argument("--through-venue", action="store_true", help="over TCP, to a real venue")
    arguments = parser.parse_args()
    commands = read_workload(arguments.file).commands
    if arguments.through_venue:
        with Venue(["BENCH"]) as venue, venue.client() as client:
            reports = client.process(commands)
    else:
        reports = OrderBook().process(commands)
    print(digest(commands, reports))


if __name__ == "__main__":
    main()
