import io
import random
import subprocess
import tracemalloc
from pathlib import Path

import pytest

from exchange import BadInput
from exchange.book.books import Books
from exchange.book.match import Match
from tests.model import Model
from tests.support import EXCHANGE, complaint, environment, run

SAMPLES = Path(__file__).parent / "consoles"
CLEAN, EXPECTED = ((SAMPLES / name).read_text() for name in ("match.csv", "match.out"))


def match(data, out=None, tick="0.01", lot="1", **options):
    out, data = out or io.StringIO(), data.encode() if isinstance(data, str) else data
    Match(Books(tick, lot=lot), io.BytesIO(data), "f", out, **options).run()
    return out.getvalue()


@pytest.mark.slow
def test_the_example_from_a_file():
    done = run("match", SAMPLES / "match.csv")
    assert (done.stdout, done.stderr) == (EXPECTED, "")


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.lower().replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").replace("\n", "  # note\n\n"),
        CLEAN.replace("CANCEL,,,,", "CANCEL,").replace("SELL,,", "SELL,0.00,"),
        "".join(f",{row}\n" for row in CLEAN.split()),
        "Limit orders of 3 May\nType,Side,Price,Qty,Order ID\n" + CLEAN,
        "id,qty,price,side,type\n"
        + "\n".join(",".join([*row.split(","), *[""] * 4][4::-1]) for row in CLEAN.split()),
    ],
    ids=["utf-16", "semicolons", "tabs", "spaces", "short", "indented", "title", "reordered"],
)
def test_saved_forms_give_the_same_result(data, capsys):
    assert match(data) == EXPECTED
    assert capsys.readouterr().err == ""


def test_a_title_that_might_be_a_bad_row_is_not_skipped_silently(capsys):
    assert match("Monday\n" + CLEAN) == EXPECTED
    assert "line 1: 'Monday' is taken for a title" in capsys.readouterr().err


def test_ioc_fok_and_modify():
    rows = """LIMIT,SELL,10,5 FOK,BUY,10,6 IOC,BUY,10,2 LIMIT,BUY,9,9 MODIFY,,,4,4 MODIFY,,10,,4
    MODIFY,,11,1,1 IOC,SELL,10,3 MARKET,BUY,,7"""
    assert match("\n".join(rows.split())).splitlines() == [
        "UNFILLED 2 6",
        "TRADE 3 1 10.00 2",
        "MODIFIED 4 9.00 4",
        "MODIFIED 4 10.00 4",
        "TRADE 4 1 10.00 3",
        "MODIFY_REJECT 1 (not found)",
        "TRADE 4 5 10.00 1",
        "UNFILLED 5 2",
        "UNFILLED 6 7",
    ]


BAD_ROWS = {
    "LIMT,BUY,1,1": "'LIMT' is not a command",
    "PRNT": "'PRNT' is not a command",
    "LIMIT BUY 1 1": "is not a command",
    "LIMIT,HOLD,1,1": "BUY or SELL",
    "LIMIT,BUY,,1": "the price is missing",
    "LIMIT,BUY,1": "the quantity is missing",
    "LIMIT,BUY,1.005,1": "not a multiple of the tick",
    "LIMIT,BUY,-1,1": "above zero",
    "LIMIT,BUY,1e30,1": "above the highest",
    "LIMIT,BUY,1,0": "the quantity must be from 1",
    "LIMIT,BUY,1,4294967296": "the quantity must be from 1",
    'LIMIT,BUY,1,"1,000"': "two ways",
    "LIMIT,BUY,42,10,70": "is a comma a decimal mark",
    "LIMIT,BUY,1,1,1,1": "at most 5 cells",
    "MARKET,BUY,5,1": "has no price",
    "CANCEL": "the order number is missing",
    "CANCEL,,,5,1": "only an order's number",
    "CANCEL,,,,-1": "out of range",
    "MODIFY,,,,1": "a price, a quantity or both",
    "#REF!,BUY,1,1": "'#REF!' is not a command",
    "MODIFY,,#N/A,1,1": "'#N/A' is not a number",
    "<b>a&amp;b</b>,SELL,1.50,1": "is not a command|BUY or SELL",
    "PRINT,1": "nothing more",
}


@pytest.mark.parametrize("before", ["", "MARKET,BUY,,1\n"], ids=["first", "later"])
@pytest.mark.parametrize("row", BAD_ROWS)
def test_a_bad_row_stops_the_run_and_earlier_output_is_kept(row, before):
    out = io.StringIO()
    with pytest.raises(BadInput, match=f"f, line {2 if before else 1}: .*({BAD_ROWS[row]})"):
        match(f"{before}{row}\nPRINT\n", out)
    assert out.getvalue() == ("UNFILLED 1 1\n" if before else "")


@pytest.mark.slow
def test_the_command_takes_a_tick_and_names_the_row_that_met_a_full_book():
    rows = "LIMIT,BUY,1.005,2\nMARKET,SELL,,1\nLIMIT,BUY,1,1\nMARKET,SELL,,1\n"
    done = run("match", "--tick", "0.005", "--capacity", 1, input=rows, status=1)
    assert done.stdout == "TRADE 1 2 1.005 1\n"
    assert done.stderr == "exchange: standard input, line 3: the book is full: raise --capacity\n"


def test_a_missing_file_gets_one_line(tmp_path):
    assert "No such file" in complaint("match", tmp_path / "none.csv")


@pytest.mark.slow
def test_each_line_is_answered_before_the_next_is_sent():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([*EXCHANGE, "match"], env=environment(), **pipes) as child:
        for number in (1, 2, 3):
            child.stdin.write("MARKET,BUY,,5\n")
            assert child.stdout.readline() == f"UNFILLED {number} 5\n"
    assert child.returncode == 0


@pytest.mark.slow
def test_trades_across_many_batches_are_the_models():
    dice, model, rows, trades = random.Random(1), Model(), [], []
    for number in range(1, 10_001):
        side, price, quantity = dice.randrange(2), dice.randint(90, 110), dice.randint(1, 99)
        rows.append(f"LIMIT,{('BUY', 'SELL')[side]},{price},{quantity}\n")
        terms = {"side": side, "price": price, "quantity": quantity, "client_order_id": number}
        _, *fills = model.apply({"kind": 1, **terms})[0]
        for pair in zip(fills[::2], fills[1::2], strict=True):
            buy, sell = sorted(pair, key=lambda fill: fill.side)
            names = f"{buy.client_order_id} {sell.client_order_id}"
            trades.append(f"TRADE {names} {buy.price} {buy.quantity}")
    assert match("".join(rows), tick=1).splitlines() == trades


def peak_memory(data, folder):
    with (folder / "out").open("w") as out:
        console = Match(Books(), io.BytesIO(data.encode()), "f", out)
        tracemalloc.start()
        console.run()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return most


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(pairs):
        return peak_memory("LIMIT,BUY,1,1\nLIMIT,SELL,1,1\n" * pairs, tmp_path)

    assert peak(25_000) < 1.2 * peak(5000)
