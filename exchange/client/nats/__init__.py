"""A client's side of a market on NATS, and what it shares with a venue's bridge."""

import importlib.util
import re

from exchange_protocol.errors import BadInput


def is_market(address: str) -> bool:
    """Also true of a faulty one that may hold a password, which must not be quoted back."""
    return re.search(r"(nats|tls)://|@", address, re.IGNORECASE) is not None


def require_extra() -> None:
    if importlib.util.find_spec("nats") is None:
        raise BadInput("NATS needs the `nats` extra: pip install 'exchange[nats]'")
