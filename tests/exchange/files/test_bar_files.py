import datetime
import gzip
from decimal import Decimal

import pytest

from exchange import BadInput, Instrument
from exchange.files import bars as reader
from exchange.files.bars import read_bars
from exchange.files.dates import Dates
from exchange_protocol.hours import Hours, to_ns
from tests.support import outside_data

HOURS = Hours(None)
AAPL = Instrument("AAPL", 0, Decimal("0.01"), 1, 0, 0)
HEADER = "date,open,high,low,close,volume\n"


def ns(text):
    return to_ns(datetime.datetime.fromisoformat(text))


DAILY = [
    (ns("2025-07-11T00:00-04:00"), 21057, 21213, 20986, 21116, 1500),
    (ns("2025-07-14T00:00-04:00"), 20993, 121091, 20754, 20862, 2500),
]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "f").write_bytes(text.encode() if isinstance(text, str) else text)
        return read_bars(tmp_path / "f", AAPL, HOURS)

    return read


def rows(found):
    return found.rows[["time_ns", "open", "high", "low", "close", "volume"]].tolist()


def both(first="2025-07-11", second="2025-07-14", before=""):
    return (
        f"{before}{first},210.57,212.13,209.86,211.16,1500\n"
        f"{before}{second},209.93,1210.91,207.54,208.62,2500.0\n"
    )


FORMS = {
    "plain": HEADER + both(),
    "no header": both(),
    "a title and no header": "Prices, 2025\n" + both(),
    "title": "Prices, 2025\n\n" + HEADER + both(),
    "utf-16, gzipped": gzip.compress((HEADER + both()).replace("\n", "\r\n").encode("utf-16")),
    "semicolons": (HEADER + both("11.07.2025", "14.07.2025"))
    .replace(",", ";")
    .replace(".07.", "/07/")
    .replace(".", ","),
    "unnamed index": ",Open,High,Low,Close,Volume\n" + both(),
    "midnight in UTC": HEADER + both("2025-07-11T00:00:00Z", "2025-07-14T00:00:00Z"),
    "several symbols": f"symbol,{HEADER}MSFT,2025-07-11,1,1,1,1,1\n" + both(before="AAPL,"),
    "one other symbol": f"symbol,{HEADER}" + both(before="SPY,"),
    "nasdaq": "Date,Close/Last,Volume,Open,High,Low\n"
    '07/14/2025,$208.62,2500,$209.93,"$1,210.91",$207.54\n'
    "07/11/2025,$211.16,1.5K,$210.57,$212.13,$209.86\n",
    "yfinance": "Price,Open,High,Low,Close,Volume\nTicker,AAPL,AAPL,AAPL,AAPL,AAPL\nDate,,,,,\n"
    + both().replace("210.57", "210.57000732421875"),
    "yfinance, two tickers": "Price,Close,Open,High,Low,Close,Volume\n"
    "Ticker,MSFT,AAPL,AAPL,AAPL,AAPL,AAPL\nDate,,,,,,\n" + both("2025-07-11,5", "2025-07-14,5"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_usual_forms(read, form):
    found = read(FORMS[form])
    assert (rows(found), found.seconds) == (DAILY, 86_400)
    assert not any("rounded" in note for note in found.notes)


@pytest.mark.parametrize(
    "text",
    [
        "2021-01-14 14:30:00+00:00", "2021-01-14T14:30:00.000Z", "2021-01-14 09:30", "1610634600",
        "1610634600000", "1610634600000000000", "1/14/2021 9:30 AM", "14.01.2021 15:30 +0100",
        "20210114 093000", "202101140930", "Thu, 14 Jan 2021 14:30:00 GMT", "14-Jan-21 09:30",
        "January 14th, 2021 9:30am", "2021.01.14 14:30 Europe/London", "44210.395833333",
        "2021-01-14 09:30:00 EST",
    ],
)  # fmt: skip
def test_spellings_of_one_moment(text):
    assert Dates(HOURS.zone).read(text)[1] == ns("2021-01-14T14:30Z")


def test_minutes_with_some_missing_and_the_columns_that_were_used(read):
    found = read(
        "symbol,timestamp,open,high,low,close,volume,trade_count,vwap\n"
        + "".join(f"X,2021-01-04 14:{at}:00+00:00,1,3,1,2,10.0,4.0,1.5\n" for at in (30, 31, 35))
    )
    assert (found.seconds, found.rows[["trades", "value"]][0].item()) == (60, (4, 1500))
    assert found.notes[0].endswith(
        "3 bars of 1m, 2021-01-04 09:30 EST to 2021-01-04 09:35 EST, from the columns date "
        "('timestamp'), symbol, open, high, low, close, volume, trades ('trade_count'), vwap"
    )


def test_each_mended_oddity_gets_a_note(read):
    found = read(
        HEADER + "2025-07-01,10,11,9,12,1\n2025-07-03,10.004,11,9,10,\n2025-07-02,10,11,9,10,1\n"
        "2025-07-04,null,null,null,null,null\n2025-07-02,10,11,9,10,1\n2025-07-07,5,5,5,5,1\n"
    )
    assert [row[1:] for row in rows(found)] == [
        (1000, 1200, 900, 1200, 1),
        (1000, 1100, 900, 1000, 1),
        (1000, 1100, 900, 1000, 0),
        (500, 500, 500, 500, 1),
    ]
    assert sorted(note.partition("f, ")[2] for note in found.notes[1:]) == [
        "line 2: the high or low is widened to take in the open and close",
        "line 3: prices are rounded to the tick, 0.01",
        "line 4: rows are put in order of time",
        "line 5: a row with no prices is left out",
        "line 6: a repeated row is left out",
        "line 7: the price jumps as at a split, and is played so",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + both("01/01/2025", "07/11/2025"), "line 3: day and month could be swapped"),
        (HEADER + both("07/14/2025", "15/07/2025"), "line 3: other dates have the month first"),
        (HEADER + both(second="2025-02-30"), "line 3: '2025-02-30' is not a date"),
        (HEADER + both(second="2025-07-14 25:00"), "line 3: '25:00' is not a time"),
        (HEADER + both(second="1969-07-14"), "line 3: .* not in the years 1970 to 2199"),
        (HEADER + both(second="2025-07-11"), "line 3: line 2 has another bar for this time"),
        (HEADER + both().replace("207.54", "nan"), "line 3: the low 'nan' is not a number"),
        (HEADER + both().replace("207.54", "0"), "line 3: the low '0' must be from one tick"),
        (HEADER + both().replace("212.13", "1"), "line 2: the high is below the low"),
        (HEADER + both().replace("1500", "-1"), "line 2: the volume '-1' must be 0 to"),
        (HEADER + both().replace("1210", "1,210"), "line 3: the row has 7 cells"),
        ("Datum,Schluss,Hoch,Tief,Start,Umsatz\n" + both(), "line 1: these headings are not known"),
        ("Prices\ndate,close,max,min,first,volume\n" + both(), "line 2: these headings are not"),
        ("date,1,2,3,4,5\n" + both(), "line 1: these headings are not known"),
        ("id,open,high,low,close\n45001,1,1,1,1\n", "line 1: the header has no date column"),
        ("date,open,high,close\n", "line 1: the header has no low column"),
        (f"symbol,{HEADER}" + both(before="A,") + both(before="B,"), "has no bars of AAPL"),
        (HEADER, "has no bars"),
        ("", "has no header"),
    ],
)
def test_a_fault_gets_its_line_and_cause(read, text, cause):
    with pytest.raises(BadInput, match=cause):
        read(text)


@pytest.mark.parametrize("pad", ["", " "])
def test_a_long_file_reads_alike_after_its_first_block(read, pad):
    start = datetime.datetime(2024, 1, 13)
    times = [start + datetime.timedelta(minutes=each) for each in range(9000)]
    found = read(HEADER + "".join(f"{each:%m/%d/%Y %H:%M}{pad},1,3,1,2,5\n" for each in times))
    assert rows(found) == [(ns(f"{each}-05:00"), 100, 300, 100, 200, 5) for each in times]


def test_a_file_has_a_most_rows(read, monkeypatch):
    monkeypatch.setattr(reader, "MOST_ROWS", 1)
    with pytest.raises(BadInput, match="over 1 bars"):
        read(HEADER + both())


@pytest.mark.parametrize(
    ("name", "count", "seconds", "first"),
    [
        ("spy-2019-daily.csv", 252, 86_400, (ns("2019-01-02T00:00-05:00"), 24598)),
        ("aapl-1984-2008-daily.csv", 6081, 86_400, (ns("1984-09-07T00:00-04:00"), 2650)),
        ("index-2006-five-minute.txt", 2142, 300, (ns("2006-01-02T09:05-05:00"), 357873)),
    ],
)
def test_files_as_people_download_them(name, count, seconds, first):
    found = read_bars(outside_data(f"bars/{name}"), AAPL, HOURS)
    assert (len(found.rows), found.seconds, rows(found)[0][:2]) == (count, seconds, first)
