"""`exchange match` on files with headers, words, ids and symbols of their own."""

import io
import random

import pytest

from exchange import BadInput
from exchange_protocol.codes import MAX_SYMBOLS
from tests.exchange.book.test_match import CLEAN, EXPECTED, match, peak_memory
from tests.support import run


def lines(rows, **options):
    """Rows and lines of output are parted by ` / `."""
    return " / ".join(match(rows.replace(" / ", "\n"), **options).splitlines())


def levels(rows):
    printed = match(f"{rows} / PRINT".replace(" / ", "\n")).splitlines()
    return [line.split()[0:3:2] for line in printed if line[0] not in "=-"]


@pytest.mark.parametrize(
    ("rows", "level", "note"),
    [
        ("action,id,side,type,price,quantity / NEW,1,BUY,LIMIT,10100,500", "10100.00 500", ""),
        ("type,side,price,quantity,symbol / LIMIT,BUY,100.00,10,AAPL", "100.00 10", ""),
        ("side,price,quantity / BUY,100.00,10", "100.00 10", ""),
        ("type,side,price,quantity,order_id / LIMIT,BUY,100.00,10,1001", "100.00 10", ""),
        ("timestamp,type,side,price,quantity / 1,LIMIT,BUY,100.00,10", "100.00 10", "'timestamp'"),
        (",side,note,price,qty,amount / 0,B,,5,2,10", "5.00 2", "column 1, 'note', 'amount'"),
    ],
)
def test_an_order_rests_and_skipped_columns_get_one_note(rows, level, note, capsys):
    assert levels(rows) == [level.split()]
    assert capsys.readouterr().err == (f"exchange: f, line 1: skipping {note}\n" if note else "")


@pytest.mark.parametrize(
    "header",
    [
        "type,side,order_qty,order_price",
        "Type,Side,Size [shares],Limit Price ($)",
        "type,side,# shares,price",
        "type,side,qty,price # of the order",
        "#type,side,qty,price",
        "// Format: type, side, qty, price / # A comment",
        "# type,side,price,qty / Monday / type,side,qty,price",
        "Symbol,AAPL,Type,stock / type,side,qty,price",
        "type;side;qty;price",
    ],
)
def test_price_and_quantity_do_not_change_places(header):
    rows = f"{header} / LIMIT,BUY,100,42 / LIMIT,SELL,50,43"
    assert levels(rows) == [["43.00", "50"], ["42.00", "100"]]


@pytest.mark.parametrize(
    "above",
    [
        "type,side,price,quantity",
        "action,side,price,quantity,name",
        "# LIMIT,side,price,quantity\n# CANCEL,,,,id",
        "# sorted by size, price and side",
    ],
)
def test_the_usual_rows_go_below_a_header_that_does_not_cover_them(above, capsys):
    assert match(f"{above}\n{CLEAN}") == EXPECTED
    assert match(f"{above}\n{CLEAN}".replace(",,,,4", ",4.0")) == EXPECTED
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "rows",
    [
        "side,price,quantity / S,5,9 / b,5,4",
        "Direction,Px,Size / ask,5,9 / bid,5,4",
        "Buy/Sell,Price,Qty / Offer,5,9 / Buy,MKT,4",
        "Side,OrderQty,Price / 2,9,5 / 1,4,5",
        "dir,size,price / -1,9,5 / 1,4,5",
        "type,price,volume / ask,5,9 / bid,5,4",
        "Action,Quantity,Order Type,Lmt Price / SELL,9,LMT,5 / BUY,4,MKT,",
        "type,order_type,side,price,qty / add,limit,sell,5,9 / add,market,buy,1,4",
        "event_type,side,price,qty / add,sell,5,9 / market,buy,0,4",
        "type,side,price,qty / L,A,5,9 / M,B,NaN,4",
        "type,side,price,qty / GoodTillCancel,S,5,9 / Fill-and-kill,B,5,4",
        "side,price,qty,time_in_force / S,5,9,day / B,5,4,fok",
        "LIMIT,S,5,9 / LIMIT,bid,5,4",
    ],
)
def test_the_usual_words(rows):
    assert lines(rows) == "TRADE 2 1 5.00 4"


@pytest.mark.parametrize(
    ("rows", "output"),
    [
        (
            "id,side,type,qty,price,action / 70,BUY,LIMIT,9,5,NEW / 70,BUY,LIMIT,8,6,MODIFY / "
            "3,SELL,MARKET,2,0,NEW / 70,BUY,LIMIT,8,0,CANCEL / 3,SELL,MARKET,2,0,CANCEL",
            "MODIFIED 70 6.00 8 / TRADE 70 3 6.00 2 / CANCELLED 70 / CANCEL_REJECT 3 (not found)",
        ),
        (
            "type,ClOrdID,side,price,qty / A,x-1,B,5,9 / M,x-1,,,3 / A,X-1,S,5,1 / C,x-1",
            "MODIFIED x-1 5.00 3 / TRADE x-1 X-1 5.00 1 / CANCELLED x-1",
        ),
        (
            f"id,side,price,qty / 0,B,5,1 / 007,B,5,1 / 7,B,5,1 / {10**19},B,5,1 / a b,S,5,4",
            " / ".join(f'TRADE {each} "a b" 5.00 1' for each in (0, "007", 7, 10**19)),
        ),
        (
            "id,side,price,qty / cancel,a / a,B,5,1 / a,B,6,1 / é,S,5,1 / a,B,5,1 / CANCEL,a",
            "CANCEL_REJECT a (not found) / REJECT a (that id is in use) / TRADE a é 5.00 1 / "
            "CANCELLED a",
        ),
        ("id,side,price,qty / 12.0,B,$5,1 / CANCEL,12", "CANCELLED 12"),
        ("side,price,qty,tif / S,5,1 / B,5,3,IOC", "TRADE 2 1 5.00 1 / UNFILLED 2 2"),
        (
            "symbol,side,price,qty / A,S,5,1 / eth/usd,B,6,2 / a,B,5,1 / cancel,2 / cancel,1",
            "TRADE 3 1 5.00 1 A / CANCELLED 2 eth/usd / CANCEL_REJECT 1 (not found)",
        ),
        (
            "action,ticker,id,side,price,qty / N,A,1,B,5,1 / N,B,1,B,5,2 / M,,1,,6 / X,A,1 / X,C,1",
            "MODIFIED 1 6.00 2 B / CANCELLED 1 A / CANCEL_REJECT 1 (not found) C",
        ),
    ],
)
def test_actions_ids_and_symbols(rows, output):
    assert lines(rows) == output


def test_print_shows_each_symbols_book_or_one():
    printed = match("symbol,side,price,qty\nA,B,5,1\nZ,S,4,2\nPRINT\nPRINT,z").splitlines()
    a, z = ["ORDER", "BOOK", "A", "5.00"], ["ORDER", "BOOK", "Z", "4.00"]
    assert [word for line in printed for word in line.split() if word in a + z] == a + z + z


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("Seite,Menge,Preis / S,9,5 / B,4,5", {"columns": "side=seite, qty=Menge,price=Preis"}),
        ("Seite,Menge,Preis / S,9,5 / B,4,5", {"columns": "side,quantity,price"}),
        ("name,side,price,qty / ann,S,5,9 / ann,B,5,4", {"columns": "id="}),
        ("side,price,qty / S,9,5 / B,4,5", {"columns": "price=qty,quantity=price"}),
        ("side,price,qty,state / S,5,9,NEW / B,5,4,NEW", {"columns": "action="}),
        ("ADD,9,S,5,t / ADD,4,B,5,t", {"columns": "-,qty,side,price,time"}),
        ("1  9 5.00 Sell / 2 4 5.00  Buy", {"columns": "id,qty,price,side"}),
        ("side,price,qty / 1,5,9 / 0,5,4", {"sides": "0,1"}),
        ("LIMIT,Verkauf,5,9 / LIMIT,kauf,5,4", {"sides": "Kauf,Verkauf"}),
    ],
)
def test_options_map_what_is_left(rows, options, capsys):
    assert lines(rows, **options) == "TRADE 2 1 5.00 4"
    assert "title" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("side,type,price,quantity / SELL\tx,LIMIT,100.00,10 / PRINT", "line 2: the side must be"),
        ("side,type,price,quantity / oops / BUY,LIMIT,1,1", "line 2: the row has no type"),
        ("type,side,n,cost / LIMIT,BUY,1,1", "line 1: .*--columns price=HEADING,quantity=HEADING"),
        ("Typ,Seite,Menge,Preis / LIMIT,BUY,1,1", "line 1: no heading is known .* 'Preis'"),
        ("type,side,cap,qty / IOC,BUY,1,1", "known for price among 'cap'"),
        ("how,side,price,qty / MARKET,BUY,1,1", "add --columns type=how to read it"),
        ("type,way,price,qty / LIMIT,BUY,1,1", "add --columns side=way to read it"),
        ("side,price,Price,qty / B,1,1,1", "line 1: 'Price' is there twice"),
        ("type,side,price,qty / ,BUY,1,1", "line 2: the row has no type"),
        ("price,qty / 1,1", "line 2: the side is missing"),
        ("Size,in,lots / Typ,Seite,Menge,Preis / LIMIT,BUY,1,1,1", "line 2: no heading is known"),
        ("side,price,qty / B,,1", "the price is missing"),
        ("side,price,qty / B,42,10,70", "the row has 4 cells, and the header 3"),
        ("side,price,qty / 1,1,1 / 0,1,1", "line 3: .*not '0' .see --sides"),
        ("type,side,price,qty / M,B,1,1", "write MARKET or MODIFY"),
        ("type,side,price,qty / STOP,B,1,1", "'STOP' is not a command"),
        ("type,side,price,qty,tif / IOC,B,1,1,FOK", "both IOC and FOK"),
        ("side,price,qty,tif / B,1,1,GTD", "time in force must be"),
        ("action,id,side,price,qty / N,1,B,1,1 / M,1,S,1,1", "line 3: .*cannot change the side"),
        ("action,id,type,price,qty / MODIFY,1,MARKET,1,1", "cannot make an order MARKET"),
        ("id,side,price,qty / 1.23457E+11,B,1,1", "may have lost digits"),
        ("id,side,price,qty / caf\ufffd,B,1,1", "saved as UTF-8"),
        ("symbol,side,price,qty / ,B,1,1", "the symbol is missing"),
        ("ADD,BUY,100,10", "'ADD' is not a command.*--columns"),
        ("LIMIT,BUY,100,10,1001", "own ids need a header or --columns"),
    ],
)
def test_what_is_in_doubt_is_refused(rows, message):
    with pytest.raises(BadInput, match=message):
        lines(rows)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("side,px,n / B,1,1", {"columns": "n=quantity"}, "write NAME=HEADING"),
        ("side,px,n / B,1,1", {"columns": "quantity=m"}, "names 'm', but the headings are 'side'"),
        ("side,n / B,1", {"columns": "quantity=n,price=n"}, "names 'n' twice"),
        ("Seite,Preis,n / B,1,1", {"columns": "quantity=n"}, "--columns price=HEADING"),
        ("B,1,1", {"columns": "quantity=n"}, "there is no header"),
        ("B,1,1", {"columns": "side,prize,qty"}, "--columns: no heading is known for price"),
        ("side,qty,px / B,1,1", {"columns": "side,price,qty"}, "column 3 is headed 'px'"),
        ("LIMIT,B,1,1", {"sides": "B"}, "--sides takes"),
    ],
)
def test_a_wrong_option_is_refused(rows, options, message):
    with pytest.raises(BadInput, match=message):
        lines(rows, **options)


@pytest.mark.slow
def test_the_command_takes_the_options():
    rows = "a,X,1,9,5\nb,X,0,4.5,5\n"
    options = "--columns", "id,symbol,side,qty,price", "--sides", "0,1", "--lot", "0.5"
    done = run("match", *options, input=rows)
    assert (done.stdout, done.stderr) == ("TRADE b a 5.00 4.5 X\n", "")


def test_a_listed_name_that_is_not_known_gets_a_note(capsys):
    lines("t,AAPL,B,1,5", columns="-,symbl,side,qty,price")
    assert capsys.readouterr().err == "exchange: --columns: skipping 'symbl'\n"


def test_a_lot_may_be_a_fraction():
    rows = "LIMIT,S,5,0.015 / MODIFY,,,0.5,1 / IOC,B,5,2 / LIMIT,B,4,1e-8 / PRINT"
    printed = lines(rows, lot="0.00000001")
    assert printed.startswith("MODIFIED 1 5.00 0.5 / TRADE 2 1 5.00 0.5 / UNFILLED 2 1.5 / ")
    assert "4.00  |0.00000001  (1 orders)" in printed


@pytest.mark.parametrize(("size", "lot"), [("0.5", "1"), ("0.0155", "0.001"), ("150", "100")])
def test_a_quantity_off_the_lot_names_the_option(size, lot):
    with pytest.raises(BadInput, match=r"line 1: .*\(see --lot\)$"):
        lines(f"LIMIT,B,5,{size}", lot=lot)


def test_mixed_symbols_give_what_each_gives_alone():
    dice, rows = random.Random(2), []
    for number in range(15_000):
        symbol, side = dice.choice("XYZ"), dice.choice("BS")
        if dice.random() < 0.3:
            rows.append(f"{symbol},CANCEL,o{dice.randint(0, number)}")
        else:
            rows.append(f"{symbol},NEW,o{number},{side},{dice.randint(1, 9)},{dice.randint(1, 9)}")
    mixed = match("\n".join(["symbol,action,id,side,price,qty", *rows])).splitlines()
    for symbol in "XYZ":
        own = [row[2:].replace(",o", ",") for row in rows if row[0] == symbol]
        alone = match("\n".join(["action,id,side,price,qty", *own])).splitlines()
        assert [line[:-2].replace(" o", " ") for line in mixed if line[-1] == symbol] == alone
        assert len(alone) > 2000


def test_the_most_symbols():
    rows = [f"S{number},{side},5,1\n" for side in "BS" for number in range(MAX_SYMBOLS)]
    out = io.StringIO()
    with pytest.raises(BadInput, match="at most 10,000 symbols"):
        match("".join(["symbol,side,price,qty\n", *rows, "MORE,B,5,1"]), out)
    assert out.getvalue().splitlines() == [
        f"TRADE {number + 1} {MAX_SYMBOLS + number + 1} 5.00 1 S{number}"
        for number in range(MAX_SYMBOLS)
    ]


@pytest.mark.slow
def test_ids_that_are_done_are_forgotten(tmp_path):
    def peak(pairs):
        rows = "".join(f"b{n:05},A,B,1,1\ns{n:05},A,S,1,1\n" for n in range(pairs))
        return peak_memory(f"id,symbol,side,price,qty\n{rows}", tmp_path)

    assert peak(20_000) < 1.3 * peak(7000)
