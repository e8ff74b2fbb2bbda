"""A client's side of a market on NATS, and what it shares with a venue's bridge."""

import importlib.util

from exchange_protocol.errors import BadInput


def require_extra() -> None:
    if importlib.util.find_spec("nats") is None:
        raise BadInput("NATS needs the `nats` extra: pip install 'exchange[nats]'")
