import random
import re

import pytest

from exchange import Reason
from exchange_protocol import records
from exchange_protocol.frames import Notice, Splitter
from tests.support import ROOT


@pytest.mark.parametrize("seed", range(20))
def test_a_stream_cut_anywhere_gives_the_same_frames(seed):
    dice, sent = random.Random(seed), [Notice(128, b"\xff" * 70)]
    for _ in range(30):
        record = bytes([dice.randrange(1, 8)]) + dice.randbytes(63)
        sent.append(dice.choice([record, record, Notice(130, dice.randbytes(dice.randrange(200)))]))
    stream = b"".join(each if isinstance(each, bytes) else each.encode() for each in sent)
    splitter, got = Splitter(), []
    while stream:
        size = dice.choice([1, 7, 64, 65, 1000])
        for piece in splitter.feed(stream[:size]):
            got += (
                [piece[at : at + 64] for at in range(0, len(piece), 64)]
                if isinstance(piece, bytes)
                else [piece]
            )
        stream = stream[size:]
    assert got == sent


def test_the_documented_layouts_are_the_declared_ones():
    tables = re.findall(r"### (\w+)\n\n((?:\|.*\n)+)", (ROOT / "docs/protocol.md").read_text())
    assert len(tables) == 17
    for name, table in tables:
        documented = re.findall(r"\| (\d+) \| `(\w+)` \| ([a-z]+)(\d+) \|", table)
        declared = [
            (
                str(offset),
                field,
                *(
                    ("text", str(kind.itemsize))
                    if kind.kind == "S"
                    else (kind.base.kind, str(8 * kind.itemsize))
                ),
            )
            for field, (kind, offset) in getattr(records, name).fields.items()
            if field not in ("reserved", "spare", "unused")
        ]
        assert documented == declared


def test_every_reason_is_documented():
    manual = (ROOT / "docs/rules.md").read_text() + (ROOT / "docs/protocol.md").read_text()
    for reason in list(Reason)[1:]:
        assert (f"| {reason:d} | `{reason}` |" if reason < 96 else f"| {reason:d} | ") in manual
