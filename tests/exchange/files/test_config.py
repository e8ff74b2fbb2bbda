import re
from decimal import Decimal

import numpy as np
import pytest

from exchange import BadInput
from exchange.files.config import load_settings
from exchange_protocol import settings as declared
from exchange_protocol.names import split_address
from tests.support import ROOT

EXAMPLE = ROOT / "config" / "venue.toml"


@pytest.mark.parametrize(
    "path", sorted((ROOT / "config").glob("*.toml")), ids=lambda path: path.name
)
def test_the_examples_load(path):
    assert "AAPL" in load_settings(path).symbols


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("port = 9000", 'port = "9000"').encode(),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("# Zürich\n" + text).encode("cp1252"),
        lambda text: (
            text.replace("AAPL", " aapl ").replace("idle", "Idle").replace("poll", "POLL").encode()
        ),
        lambda text: (
            text.replace('["MSFT", "TSLA"]', '"msft; tsla"').replace('"0.01"', "0.01").encode()
        ),
    ],
)
def test_a_file_as_people_save_it_means_the_same(tmp_path, save):
    (tmp_path / "a.toml").write_bytes(save(EXAMPLE.read_text()))
    assert load_settings(tmp_path / "a.toml") == load_settings(EXAMPLE)


def test_flags_choose_the_symbols_and_the_file_describes_them():
    settings = load_settings(EXAMPLE, symbols="penny, new,", port=0, shards=None)
    assert [(each.symbol, each.tick) for each in settings.instruments] == [
        ("PENNY", Decimal("0.0001")),
        ("NEW", Decimal("0.01")),
    ]
    assert (settings.port, settings.shards) == (0, 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("shard = 2", "unknown key `shard` (did you mean `shards`?)"),
        ("port = 'x'", "got `str` - at `port`"),
        ("idle = 'nap'", "at `idle`: choose among poll, sleep, spin"),
        ("port = 1\nPORT = 2", "given twice"),
        ("[rings]\ncommands = 1000", "`rings.commands` must be a power of two"),
        ("[[instruments]]\nsymbol = 'A'\ntick = 0", "`tick` of A must be from"),
        ("[[instruments]]\nsymbol = 'A'\ntick = nan", "`tick` of A must be from"),
        ("[[instruments]]\nsymbol = 'A'\ntick = '0,01'", "at `instruments[0].tick`"),
        ("[[instruments]]\nsymbol = 'A'\nreference_price = 1.005", "`reference_price` of A"),
        ("[[instruments]]\nsymbol = 'A'\n[[instruments]]\nsymbol = 'a'", "'A' is described twice"),
        ("[[instruments]]\nsymbol = 'A*B'", "symbol 'A*B' must be"),
        ("[[accounts]]\nname = 'a'\ntoken = 'x'\n[[accounts]]\nname = 'b'", "'b' needs a `token`"),
        ("[[accounts]]\nname = 'a'\ntoken = ''", "`token` of 'a'"),
        ("[account_defaults]\nmaker_fee_bps = 0.001", "multiple of 0.01"),
        ("[account_defaults]\nsymbols.zz.max_position = 1", "ZZ, which is not listed"),
        ("data_dir = 'caf\xe9'", "save the file as UTF-8"),
        ("port = ", "line 2"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, words):
    (tmp_path / "a.toml").write_text(f"symbols = ['X']\n{text}\n", "latin-1")
    with pytest.raises(BadInput, match=r"a\.toml.*" + re.escape(words)):
        load_settings(tmp_path / "a.toml")


def test_every_key_is_documented():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    keys = {
        key for each in vars(declared).values() for key in getattr(each, "__struct_fields__", ())
    }
    assert [key for key in keys if not re.search(rf"[`.\n[]{key}[]`. ]", manual)] == []


def test_addresses():
    assert split_address("[::1]:5") == ("::1", 5)
    assert split_address("localhost", 9000) == ("localhost", 9000)
    assert split_address(":7") == ("127.0.0.1", 7)
    for wrong in ("9000", "a:99999", "a:b"):
        with pytest.raises(BadInput):
            split_address(wrong, 9000)


@pytest.mark.parametrize(
    ("given", "home"),
    [
        ({"tick": "0.05"}, "in [[instruments]]"),
        ({"max_position": 5}, "in [[accounts]] or in [account_defaults]"),
        ({"simulation": {"seed": 7}}, "at the top, before any table"),
    ],
)
def test_a_key_in_the_wrong_table_is_told_its_place(given, home):
    with pytest.raises(BadInput, match=re.escape(f"it belongs {home}")):
        load_settings(symbols="AAPL", **given)


def test_keywords_list_both_symbols_and_instruments_and_take_numpy_numbers():
    described = {"symbol": "MSFT", "tick": np.float64(0.05), "lot": np.int64(5)}
    settings = load_settings(symbols=["AAPL"], instruments=[described])
    assert settings.symbols == ["AAPL", "MSFT"]
    assert (settings.instruments[1].tick, settings.instruments[1].lot) == (Decimal("0.05"), 5)


def test_symbols_may_leave_out_one_that_has_limits():
    settings = load_settings(ROOT / "config" / "accounts.toml", symbols="MSFT")
    assert (settings.symbols, settings.terms("alice").symbols) == (["MSFT"], {})
