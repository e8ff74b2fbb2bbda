"""How symbols, accounts, addresses and counts are written."""

import ipaddress
import re
from collections.abc import Iterable

from exchange_protocol.errors import BadInput

SYMBOL = re.compile(r"[A-Z0-9][A-Z0-9._/:-]{0,31}")
ACCOUNT_BYTES = 32
TOKEN_BYTES = 64


def split_symbols(symbols: str | Iterable[str]) -> list[str]:
    """Symbols as people type them: any case, between commas, semicolons or spaces."""
    text = symbols if isinstance(symbols, str) else ",".join(map(str, symbols))
    return list(dict.fromkeys(re.findall(r"""[^\s,;"'\ufeff]+""", text.upper())))


def split_address(address: str, default_port: int | None = None) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[(.+)\]|([^:/]*))(?::([0-9]{1,5}))?", address.strip())
    port = int(match[3]) if match and match[3] else default_port
    if not match or port is None or port > 65535 or (match[2] or "").isdigit():
        raise BadInput(f"{address!r} is not an address: write HOST:PORT, such as 127.0.0.1:9000")
    return match[1] or match[2] or "127.0.0.1", port


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def check_account_name(name: str) -> None:
    if not isinstance(name, str):
        raise BadInput(f"an account is given by its name, such as 'alice', not {name!r}")
    if not (
        name.isprintable() and name == name.strip() and 0 < len(name.encode()) <= ACCOUNT_BYTES
    ):
        raise BadInput(f"account {name!r} must be 1 to {ACCOUNT_BYTES} bytes of printable text")


def counted(count: int, noun: str) -> str:
    """As in `1 order` and `2,000 orders`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
