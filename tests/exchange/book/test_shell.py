import io
import os
import pty
import re
import subprocess
from pathlib import Path

import pytest

from exchange import BadInput
from exchange.book.shell import Shell
from tests.support import EXCHANGE, environment, run

SAMPLES = Path(__file__).parent / "consoles"
CLEAN, EXPECTED = ((SAMPLES / name).read_text() for name in ("shell.in", "shell.out"))


@pytest.fixture
def shell(capsys):
    def script(data, capacity=None):
        data = data.encode() if isinstance(data, str) else data
        Shell("0.01", capacity).run_script(io.BytesIO(data), "f")
        return capsys.readouterr().out.splitlines()

    return script


@pytest.mark.slow
def test_the_example_through_a_pipe():
    done = run("shell", input=CLEAN)
    assert (done.stdout, done.stderr) == (EXPECTED, "")


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.lower().replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(".", ","),
        CLEAN.replace(" ", ","),
        CLEAN.replace(" ", ";").replace(".", ",").replace("CANCEL", "CANCEL;;;"),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace(" ", " \t "),
        CLEAN.replace(" ", "   ").replace("\n", " # note\n\n  "),
        re.sub(r"\S+", r'"\g<0>"', CLEAN),
        re.sub(r".+", r'"\g<0>",,', CLEAN),
        "Orders of 3 May\ncommand side quantity price name\n" + CLEAN,
        "Limit order book test\n" + CLEAN,
        "Order event log\n" + CLEAN,
        CLEAN + "exit\nnot read\n",
    ],
    ids=lambda data: repr(data)[:24],
)
def test_saved_forms_give_the_same_result(shell, data):
    assert shell(data) == EXPECTED.splitlines()


def test_a_lot_may_be_a_fraction(capsys):
    shell = Shell("0.01", None, "0.00000001")
    script = b"ADD SELL 1.500 5 a\nADD BUY 0.00000002 5 b\nMODIFY a 0.00000001\nDEPTH\nSTATS\n"
    shell.run_script(io.BytesIO(script), "f")
    said = capsys.readouterr().out
    for words in ("x 1.5\n", "b a 0.00000002@5.00", "x 0.00000001 (1", "volume 0.00000002,"):
        assert words in said
    assert "E-" not in said
    with pytest.raises(BadInput, match=r"line 1: .*lot, 0\.00000001 \(see --lot\)"):
        shell.run_script(io.BytesIO(b"ADD BUY 0.000000015 5 c"), "f")


def test_modify_market_orders_depth_and_refusals(shell):
    script = """ADD SELL 10 5 a
    ADD SELL 10 6 a
    ADD BUY 4 4 b
    ADD BUY 1 3 c
    MODIFY b 3
    DEPTH
    MODIFY b - 5
    CANCEL b
    ADD BUY 8 5 b FOK
    ADD BUY 9 market b
    DEPTH 1"""
    assert [line for line in shell(script, capacity=2) if not line.startswith("BOOK")] == [
        "ACK a ADDED @ 5.00 x 10",
        "REJECT a (that name is in use)",
        "ACK b ADDED @ 4.00 x 4",
        "REJECT c (the book is full: cancel orders or raise `capacity`)",
        "ACK b MODIFIED @ 4.00 x 3",
        "ASK 5.00 x 10 (1 orders)",
        "BID 4.00 x 3 (1 orders)",
        "ACK b MODIFIED @ 5.00 x 3",
        "TRADE b a 3@5.00",
        "ACK b FILLED",
        "REJECT b (not found)",
        "ACK b ADDED @ 5.00 x 8",
        "ACK b CANCELED (remaining 8)",
        "ACK b ADDED @ MARKET x 9",
        "TRADE b a 7@5.00",
        "ACK b CANCELED (remaining 2)",
        "ASK -- x --",
        "BID -- x --",
    ]


def test_stats_count_and_measure(shell):
    assert shell("STATS")[1] == "LATENCY none measured yet"
    counts, latency, memory = shell(CLEAN + "CANCEL b\nSTATS")[-3:]
    assert counts == (
        "COUNTS orders 4, cancels 1, modifies 0, refused 1, trades 2, volume 40, resting 1"
    )
    figures = [float(each) for each in re.findall(r"([\d.]+) us", latency)]
    assert 0 < figures[0] <= figures[1] <= figures[2] <= figures[3]
    assert latency.endswith("(5 commands)")
    assert float(memory.split()[1]) > 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"CANCL a", "'CANCL' is not a command"),
        (b"ADD BUY 1 1", "write ADD BUY"),
        (b"ADD BUY 1,000 1 a", "two ways"),
        (b"ADD BUY 1 1.001 a", "not a multiple of the tick"),
        (b"ADD BUY 1 1 a b", "only IOC or FOK"),
        (b"ADD BUY 1 1 caf\xe9", "saved as UTF-8"),
        (b"MODIFY a - -", "needs a quantity or a price"),
        (b"DEPTH 0", "at least 1"),
    ],
)
def test_a_bad_line_is_named(shell, line, cause):
    with pytest.raises(BadInput, match=f"f, line 2: .*{cause}"):
        shell(b"\n" + line)


@pytest.mark.slow
def test_a_bad_line_ends_a_script_with_status_1():
    done = run("shell", "--tick", "0.5", input="ADD BUY 1 1.5 a\nJUMP\nDEPTH\n", status=1)
    assert done.stdout == "ACK a ADDED @ 1.5 x 1\nBOOK: BID 1.5 x 1 | ASK -- x --\n"
    assert done.stderr.startswith("exchange: standard input, line 2: 'JUMP' is not a command")


@pytest.mark.slow
def test_a_terminal_gets_a_prompt_history_and_another_try():
    pytest.importorskip("readline")
    ours, theirs = pty.openpty()

    def answer(keys):
        os.write(ours, keys)
        shown = b""
        while not re.search(rb"\n.*> $", shown):
            shown += os.read(ours, 4096)
        return shown.decode()

    env = environment(TERM="dumb", INPUTRC=os.devnull)
    child = subprocess.Popen(
        [*EXCHANGE, "shell"], stdin=theirs, stdout=theirs, stderr=theirs, env=env
    )
    os.close(theirs)
    try:
        assert "Type HELP" in answer(b"")
        assert "is not a command" in answer(b"jump\n")
        assert "MODIFY NAME" in answer(b"help\n")
        assert "ACK a ADDED" in answer(b"add buy 1 2 a\n")
        assert "ACK ab ADDED" in answer(b"\x10b\n")  # Ctrl-P recalls the last line
        os.write(ours, b"\x04")
        assert child.wait() == 0
    finally:
        child.kill()
        child.wait()
        os.close(ours)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Order ID,time,order_price,order_qty,side,command", ""),
        ("#name,time,price,size,side,action", ""),
        ("Nr,Zeit,Preis,Menge,Seite,Befehl", "name,-,price,quantity,side,command"),
        ("id,time,Preis,qty,side,type", "price=Preis"),
    ],
)
def test_columns_go_by_their_headings(header, columns, capsys):
    rows = f"{header}\na,1,42,100,B,ADD\na,2,43,50,,MODIFY\nDEPTH,1\na,3,43,50,B,CANCEL"
    Shell("0.01", None).run_script(io.BytesIO(rows.encode()), "f", columns)
    assert [line for line in capsys.readouterr().out.splitlines() if "BOOK" not in line] == [
        "ACK a ADDED @ 42.00 x 100",
        "ACK a MODIFIED @ 43.00 x 50",
        "ASK -- x --",
        "BID 43.00 x 50 (1 orders)",
        "ACK a CANCELED (remaining 50)",
    ]


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("command side cost n name\nADD BUY 42 100 a", "line 1: .*--columns quantity=HEADING"),
        ("Befehl;Seite;Preis;Menge;Nr\nADD;BUY;42;100;a", "line 1: no heading is known"),
        ("command side quantity price name\noops\nDEPTH", "line 2: 'oops' is not a command"),
        ("command,side,quantity,price,name\n,ADD,BUY,1,1,a", "line 2: the command is missing"),
    ],
)
def test_a_header_in_doubt_and_a_bad_row_below_one_are_refused(shell, script, cause):
    with pytest.raises(BadInput, match=cause):
        shell(script)
