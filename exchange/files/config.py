"""Reading settings from a TOML file and from flags, and checking that they make sense together."""

import collections
import difflib
import re
import tomllib
import zlib
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar, get_args

import msgspec
import numpy as np
from msgspec.structs import replace

from exchange.files.text import open_text
from exchange.files.timetable import as_text, with_timetable
from exchange_protocol import settings as declared
from exchange_protocol.codes import MAX_QUANTITY, MAX_SYMBOLS
from exchange_protocol.errors import BadInput
from exchange_protocol.money import Purse
from exchange_protocol.names import (
    SYMBOL,
    TOKEN_BYTES,
    check_account_name,
    is_loopback,
    split_address,
    split_symbols,
)
from exchange_protocol.prices import EXACT, to_decimal
from exchange_protocol.settings import AccountTerms, InstrumentSettings, Settings, build_directory

Terms = TypeVar("Terms", bound=AccountTerms)

LIST_SYMBOLS = f"list 1 to {MAX_SYMBOLS:,} symbols, as in --symbols AAPL,MSFT"
_WORDS = {"idle": declared.Idle, "stp": declared.Stp, "scenario": declared.Scenario}


def load_settings(file: str | Path | None = None, **overrides: Any) -> Settings:
    """Settings from a file, if any, with `overrides` that are not None laid over them.

    `symbols` as an override chooses the instruments; the file still describes those it has.
    """
    given = {key: value for key, value in overrides.items() if value is not None}
    written = _read(Path(file)) if file else {}
    try:
        filed = _tidy(written)
        tree = _merge(filed, _tidy(given))
        settings = msgspec.convert(tree, Settings, strict=False)  # so that "9000" is a port too
        only_named = "symbols" in given and "instruments" not in given
        known = {each.symbol for each in settings.instruments}
        known |= set(filed["symbols"]) if isinstance(filed.get("symbols"), list) else set()
        settings = _with_instruments(with_timetable(settings), only_named)
        settings = _without_limits_of(known - set(settings.symbols), settings)
        check(settings)
    except (msgspec.ValidationError, BadInput) as error:
        raise BadInput(f"{file or 'settings'}: {_explain(str(error))}") from None
    return settings


def settings_of(caller: str, **keywords: Any) -> Settings:
    """Settings from a call that takes one instrument's keys, or `[simulation]`'s, as keywords.

    A mistake is named as the caller's keyword, and not by its place in a file.
    """
    try:
        return load_settings(**keywords)
    except BadInput as error:
        cause = str(error).removeprefix("settings: ").partition(": it belongs")[0]
        cause = re.sub(r"instruments\[0\]\.|simulation\.| - at `simulation`", "", cause)
        raise BadInput(f"{caller}: {cause.replace('unknown key', 'unknown keyword')}") from None


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as raw:
            return tomllib.loads(open_text(raw).read())
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror or error}") from None
    except (tomllib.TOMLDecodeError, EOFError, zlib.error, RecursionError) as error:
        raise BadInput(f"{path} is not valid TOML: {error}") from None


def _tidy(value: Any, key: str = "") -> Any:
    """Forgive letter case, dashes in keys and spaces around values."""
    if isinstance(value, float | np.floating):  # without the error that arithmetic left in it
        value = int(value) if value % 1 == 0 else float(f"{float(str(value)):.15g}")
    elif isinstance(value, np.generic):
        value = value.item()
    elif isinstance(value, Decimal | Fraction):
        value = value if isinstance(value, Decimal) else EXACT.divide(*value.as_integer_ratio())
        value = str(value) if to_decimal(value) is None else f"{value:f}"
    if isinstance(value, Mapping):
        spell = (
            str.upper
            if key in ("symbols", "follow")
            else lambda name: name.lower().replace("-", "_")
        )
        names = {spell(str(name).strip()): name for name in value}
        if len(names) < len(value):
            raise BadInput(f"a key is given twice among {', '.join(value)}")
        return {name: _tidy(value[written], name) for name, written in names.items()}
    if key == "symbols" and isinstance(value, str | list | tuple):
        return split_symbols(value)
    if isinstance(value, list | tuple):
        return [_tidy(each) for each in value]
    if isinstance(value, str) and "\ufffd" in value:
        raise BadInput(f"`{key}` is not valid text: save the file as UTF-8")
    if isinstance(value, str) and key != "token":
        text = value.strip()
        return text.upper() if key == "symbol" else text.lower() if key in _WORDS else text
    return str(value) if isinstance(value, Path) else as_text(key, value)


def _merge(base: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables else value
    return merged


def _home_of(key: str) -> str:
    homes = ["at the top, before any table"] * (key in Settings.__struct_fields__)
    for table in msgspec.structs.fields(Settings):
        for section in (table.type, *get_args(table.type)):
            if key in getattr(section, "__struct_fields__", ()):
                is_single = section is table.type
                homes.append(f"in [{table.name}]" if is_single else f"in [[{table.name}]]")
    return " or ".join(homes)


def _explain(message: str) -> str:
    message = message.replace("`$.", "`").replace("Object contains unknown field", "unknown key")
    if (word := re.match(r"Invalid enum value .*[`.](\w+)`$", message)) and word[1] in _WORDS:
        message += f": choose among {', '.join(get_args(_WORDS[word[1]]))}"
    if unknown := re.match(r"unknown key `(.*?)`", message):
        sections = [each for each in vars(declared).values() if hasattr(each, "__struct_fields__")]
        keys = {key for section in sections for key in section.__struct_fields__}
        for close in difflib.get_close_matches(
            unknown[1], keys - {unknown[1]}, 1, 0.8 if unknown[1] in keys else 0.6
        ):
            message += f" (did you mean `{close}`?)"
        if unknown[1] in keys:
            message += f": it belongs {_home_of(unknown[1])}"
    return message


def _unique(names: Iterable[str], what: str) -> None:
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise BadInput(f"{what} {name!r} is described twice")


def _with_instruments(settings: Settings, only_named: bool) -> Settings:
    """Fold the two ways of listing a symbol into `instruments`, which `symbols` then mirrors."""
    _unique((each.symbol for each in settings.instruments), "instrument")
    described = {each.symbol: each for each in settings.instruments}
    symbols = list(dict.fromkeys([*settings.symbols, *([] if only_named else described)]))
    instruments = [described.get(each) or InstrumentSettings(symbol=each) for each in symbols]
    return replace(settings, symbols=symbols, instruments=instruments)


def _without_limits_of(unlisted: set[str], settings: Settings) -> Settings:
    """Limits for a symbol that the file has and `--symbols` left out are no mistake."""

    def trimmed(terms: Terms) -> Terms:
        kept = {key: each for key, each in (terms.symbols or {}).items() if key not in unlisted}
        return replace(terms, symbols=kept) if terms.symbols else terms

    accounts = [trimmed(each) for each in settings.accounts]
    return replace(settings, accounts=accounts, account_defaults=trimmed(settings.account_defaults))


def _in_range(value: Decimal | None, name: str, low: str, high: str, step: str) -> None:
    if value is None:
        return
    if to_decimal(value) is None or not Decimal(low) <= value <= Decimal(high):
        raise BadInput(f"{name} must be from {low} to {high}, not {value}")
    if Decimal(step).as_integer_ratio()[1] % value.as_integer_ratio()[1]:
        raise BadInput(f"{name} must be a multiple of {step}, not {value}")


def _check_terms(terms: AccountTerms, owner: str, settings: Settings) -> None:
    for key in ("maker_fee_bps", "taker_fee_bps"):
        _in_range(getattr(terms, key), f"`{key}` of {owner}", "-10000", "10000", "0.01")
    for limits in (terms, *(terms.symbols or {}).values()):
        _in_range(limits.max_order_value, f"`max_order_value` of {owner}", "1e-9", "1e18", "1e-9")
        for key in ("max_order_quantity", "max_position"):
            _in_range(getattr(limits, key), f"`{key}` of {owner}", "1e-12", str(2**62), "1e-12")
    _in_range(terms.margin, f"`margin` of {owner}", "1", "100", "0.01")
    if terms.cash is None or terms.cash.is_nan() or terms.cash != Decimal("inf"):
        _in_range(terms.cash, f"`cash` of {owner}", "0", "1e12", "0.000001")
    for symbol in set(terms.symbols or ()) - set(settings.symbols) if settings.symbols else ():
        raise BadInput(f"{owner} has limits for {symbol}, which is not listed")


def _check_accounts(settings: Settings) -> None:
    _unique((each.name for each in settings.accounts), "account")
    _check_terms(settings.account_defaults, "`account_defaults`", settings)
    for account in settings.accounts:
        check_account_name(account.name)
        _check_terms(account, f"account {account.name!r}", settings)
        if account.token is None and settings.needs_tokens:
            raise BadInput(f"account {account.name!r} needs a `token`, as the others have one")
        token = account.token
        if token is not None and not (
            token.isprintable() and 0 < len(token.encode()) <= TOKEN_BYTES
        ):
            raise BadInput(
                f"the `token` of {account.name!r} must be 1 to {TOKEN_BYTES} bytes of text"
            )
    if not is_loopback(settings.host) and not settings.needs_tokens:
        raise BadInput(
            f"listening on {settings.host!r} needs [[accounts]] with tokens in a --config file; "
            "without them only a loopback address such as 127.0.0.1 is allowed"
        )


def check(settings: Settings) -> None:
    """With a data folder there may be no symbols yet, as it can supply them."""
    may_resume = settings.data_dir and Path(settings.data_dir).expanduser().is_dir()
    if len(settings.symbols) > MAX_SYMBOLS or not (settings.symbols or may_resume):
        absent = (
            settings.data_dir and not may_resume and f"{settings.data_dir} has no venue to resume: "
        )
        raise BadInput(f"{absent or ''}{LIST_SYMBOLS}")
    for each in settings.instruments:
        if not SYMBOL.fullmatch(each.symbol):
            raise BadInput(f"symbol {each.symbol!r} must be 1 to 32 letters, digits or . - _ / :")
        _in_range(each.tick, f"`tick` of {each.symbol}", "1e-12", "1e9", "1e-12")
        _in_range(each.lot, f"`lot` of {each.symbol}", "1e-12", str(MAX_QUANTITY), "1e-12")
        _in_range(each.band_percent, f"`band_percent` of {each.symbol}", "0.0001", "100", "0.0001")
    purse = Purse(build_directory(settings))
    _in_range(settings.simulation.price, "`simulation.price`", "1e-12", "1e15", "1e-12")
    for name, section in (("rings", settings.rings), ("retention", settings.retention)):
        for key, size in msgspec.structs.asdict(section).items():
            if size and size & (size - 1) and key != "orders":
                raise BadInput(f"`{name}.{key}` must be a power of two, not {size}")
    if 0 < settings.watchdog_seconds < 1:
        raise BadInput("`watchdog_seconds` must be at least 1, or 0 to turn the watch off")
    if settings.itch.destination:
        split_address(settings.itch.destination)
    for name in settings.fix.comp_ids:
        if not re.fullmatch("[ -~]{1,128}", name):
            raise BadInput(f"`fix.comp_id` must be 1 to 128 ASCII characters, not {name!r}")
    _check_accounts(settings)
    for account in (None, *(each.name for each in settings.accounts)):
        purse.capital(settings.terms(account))
