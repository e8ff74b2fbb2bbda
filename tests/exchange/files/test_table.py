import gzip
import io
from decimal import Decimal

import pytest

from exchange.files.columns import Column
from exchange.files.lines import BLOCK, LONGEST_LINE
from exchange.files.table import Table
from exchange_protocol.errors import BadInput

COLUMNS = [
    Column("side", "side", required=True),
    Column("price", "price", required=True),
    Column("quantity", "quantity qty", required=True),
]
CLEAN = "buy,1.50,10\nsell,2.25,2000\n"
ROWS = [("buy", Decimal("1.50"), 10), ("sell", Decimal("2.25"), 2000)]


class Drip(io.RawIOBase):
    """A pipe that delivers one byte at a time."""

    def __init__(self, data):
        self.source = io.BytesIO(data)

    def readable(self):
        return True

    def readinto(self, buffer):
        return self.source.readinto(memoryview(buffer)[:1])


def rows(data, stream=io.BytesIO):
    data = data.encode() if isinstance(data, str) else data
    table = Table(stream(data), "f.csv", columns=COLUMNS)
    for side, price, quantity in table:
        yield side, table.decimal(price, "price"), table.integer(quantity, "quantity")


@pytest.mark.parametrize("stream", [io.BytesIO, Drip])
@pytest.mark.parametrize(
    "data",
    [
        CLEAN.rstrip(),
        *(CLEAN.encode(each) for each in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n,,,\n\n"),
        CLEAN.replace("\n", ";\n", 1).replace(";", " # a; b"),
        CLEAN.replace(",", " ,\t"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";"),
        "buy;1,50;10\nsell;2,25;2.000\n",
        "buy\t1,50\t10,0\nsell\t2,25\t2\xa0000\n",
        '"buy", "1.50" ,"10"\n"sell","2.25","2,000"\n',
        "buy,$1.50,1.0e+01\nsell,2.25 €,2.000000E+03\n",
        "sep=:\nbuy:1.50:10\nsell:2.25:2000\n",
        '# 1,2\n// 3\n"# 4, 5",,\n' + CLEAN,
        "Caf\xe9 orders; 20 May 2026\n\nSide,Price ($),Qty\n".encode("cp1252") + CLEAN.encode(),
        "side,price,qty\nbuy,1.50,10\n\ufeffside,price,qty\nsell,2.25,2000\n",
        ",qty,side,price\n0,10,buy,1.50\n1,2000,sell,2.25\n",
    ],
)
def test_every_form_gives_the_same_rows(data, stream):
    assert list(rows(data, stream)) == ROWS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('a,1,"1,000"', "line 1: quantity '1,000' can be read in two ways"),
        ("a,1,1.000", "line 1: quantity '1.000' can be read in two ways"),
        ("\na;1.234;1", "line 2: price '1.234' can be read in two ways: write 1234 or 1.2340"),
        ("a;1,5;1\na;1.5;1\na;1,234;1", "line 3: price '1,234' can be read in two ways"),
        ("a,1,1.5", "quantity '1.5' is not a whole number"),
        ("a,1,1.23457E+11", "may have lost digits"),
        ("a,1,9.007199254740992000e+16", "may have lost digits"),
        ("a,,1", "price is missing"),
        *(
            (f"a;{bad};1", "is not a number")
            for bad in ["nan", "1_0", "1,23,4", "\u0663", "-", "."]
        ),
        ("a,1," + "9" * 5000, "is not a number"),
        ('a,1,"1', "a quote is not closed"),
        ("qty,side,cost\n1,a,1", "line 1: no heading is known for price among 'cost'"),
        ("qty,side,price\n1,a,1,1", "line 2: the row has 4 cells"),
        ("buy 1.50 10\n", "line 1: 'buy 1.50 10' is not a row"),
        ("words\n" * 30 + CLEAN, "line 1: 'words' is not a row"),
        (b"PK\x03\x04\x14\x00", "line 1: this is not text"),
        (b"\x1f\x8b\x08", "line 1: the gzip data is cut short"),
        (b"\x1f\x8bjunk and more junk", "line 1: the gzip data is cut short or damaged"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_is_bad_or_ambiguous_is_refused(data, message):
    with pytest.raises(BadInput, match=message):
        list(rows(data))


@pytest.mark.parametrize(
    ("ending", "message"),
    [(b"a,\0", "not text"), (b"x" * (LONGEST_LINE + 1), "longer than"), (b"a,b,1", "not a number")],
    ids=["binary", "long", "cell"],
)
def test_rows_before_a_fault_arrive_and_lines_are_counted_across_blocks(ending, message):
    found = []
    with pytest.raises(BadInput, match=f"f.csv, line 15001: .*{message}"):
        found.extend(rows((CLEAN + ",,\n").encode() * 5000 + ending))
    assert found == ROWS * 5000
    assert len(CLEAN) * 5000 > 2 * BLOCK


def test_a_truncated_gzip_gives_its_whole_rows_and_then_an_error():
    found = []
    with pytest.raises(BadInput, match="cut short"):
        found.extend(rows(gzip.compress(CLEAN.encode(), compresslevel=0)[:-10]))
    assert found == ROWS[:1]


@pytest.mark.parametrize("data", ["", "\n", "# nothing\n", "side,price,qty\n"])
def test_a_file_may_have_no_rows(data):
    assert list(rows(data)) == []


@pytest.mark.parametrize("cell", ["#VALUE!", "#DIV/0!", "#N/A", '"#NAME?"'])
def test_a_spreadsheets_error_is_a_cell_and_no_comment(cell):
    table = Table(io.BytesIO(f"{cell},1,{cell} # note\n#NOTE\n".encode()), "f.csv")
    assert list(table) == [[cell.strip('"'), "1", cell.strip('"')]]
