import struct

import numpy as np
import pytest

from bench import workloads
from bench.yardsticks import Floor
from exchange import Kind, TimeInForce

ROWS = [(0, 1, 1, 70, 9, 33_504), (2, 0, 0, 71, 2**40, 33_505), (1, 1, 0, 5, 3, 1)]
COLUMNS = "kind", "side", "ioc", "quantity", "order_id", "price"


def encoded(rows, version=1):
    records = (struct.pack("<BBBxIQQq8x", *row[:4], n, *row[4:]) for n, row in enumerate(rows))
    return struct.pack("<QII", 0x4D4542575F303031, version, len(rows)) + b"".join(records)


def test_the_benchmarks_own_file_and_its_columns_give_the_same_commands(tmp_path, monkeypatch):
    (folder := tmp_path / "workloads").mkdir()
    (folder / "a.bin").write_bytes(encoded(ROWS))
    for name in "ab":
        np.savez(folder / name, **dict(zip(COLUMNS, zip(*ROWS, strict=True), strict=True)))
    monkeypatch.setattr(workloads, "DATA", tmp_path)
    own, columns = workloads.published()
    assert own.commands.tobytes() == columns.commands.tobytes()
    assert own.commands[
        ["kind", "side", "tif", "quantity", "client_order_id", "price"]
    ].tolist() == [
        (Kind.NEW, 1, TimeInForce.IOC, 70, 9, 33_504),
        (Kind.MODIFY, 0, TimeInForce.GTC, 71, 2**40, 33_505),
        (Kind.CANCEL, 1, TimeInForce.GTC, 5, 3, 1),
    ]
    with pytest.raises(SystemExit, match="ids below"):
        Floor(own.commands)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "neither"),
        (b"kind,side,ioc,quantity\n", "neither"),
        (b"PK\3\4, and no more", "zip"),
        (encoded(ROWS)[:-1], "take 136 bytes, but it has 135"),
        (encoded(ROWS, version=2), "version 2"),
        (encoded([]), "no messages"),
        (encoded([ROWS[0], (7, 0, 0, 1, 1, 1)]), "kind of message 1 is 7"),
        (encoded([(0, 2, 0, 1, 1, 1)]), "side of message 0 is 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, data, cause):
    (path := tmp_path / "bad.bin").write_bytes(data)
    with pytest.raises(SystemExit, match=f"is not a workload: .*{cause}"):
        workloads.read_workload(path)
