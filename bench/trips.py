"""One order's round trip, by each way. `bench.probe` uses this with an earlier commit's code."""

import socket
import time
from collections.abc import Callable

import numpy as np

from exchange import COMMAND, Kind, Venue
from exchange_protocol.codes import LoginFlag
from exchange_protocol.frames import Login
from exchange_protocol.records import FRAME

Trip = Callable[[], object]


def connect(address: tuple[str, int]) -> socket.socket:
    connection = socket.create_connection(address)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def percentiles_us(trip: Trip, count: int, pause_s: float = 0) -> list[float]:
    """The median and the 99th percentile, after a tenth as many again to warm up."""
    took = []
    for _ in range(count + count // 10):
        if pause_s:
            time.sleep(pause_s)
        began = time.perf_counter_ns()
        trip()
        took.append(time.perf_counter_ns() - began)
    return list(np.percentile(took[-count:], [50, 99]) / 1000)


def frame_trips(connection: socket.socket, count: int, pause_s: float = 0) -> list[float]:
    """A blocking client that sends a new resting order each time, and reads one frame."""
    orders = np.zeros(2 * count, COMMAND)
    orders["kind"], orders["quantity"], orders["price"] = Kind.NEW, 1, 1
    orders["client_order_id"] = orders["request"] = np.arange(len(orders))
    frames = iter([each.tobytes() for each in orders])
    return percentiles_us(
        lambda: (connection.send(next(frames)), connection.recv(FRAME)), count, pause_s
    )


def raw_trips(venue: Venue, count: int, pause_s: float = 0) -> list[float]:
    venue.reset()
    host, _, port = venue.address.rpartition(":")
    with connect((host, int(port))) as connection:
        login = Login(LoginFlag.NEW_REPORTS_ONLY, account=b"raw")
        connection.sendall(login.encode() + bytes(FRAME))
        length = int.from_bytes(connection.recv(FRAME, socket.MSG_WAITALL)[4:8], "little")
        connection.recv(length + -length % FRAME, socket.MSG_WAITALL)
        return frame_trips(connection, count, pause_s)


def client_trips(venue: Venue, count: int, pause_s: float = 0) -> list[float]:
    venue.reset()
    with venue.client() as client:
        return percentiles_us(lambda: client.submit("S0", "buy", 1, "1.00"), count, pause_s)
