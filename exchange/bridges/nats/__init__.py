"""Several venues as one market on NATS. `door` is a venue's side, and `dial` a client's."""

import importlib.util

from exchange_protocol.errors import BadInput


def require_extra() -> None:
    if importlib.util.find_spec("nats") is None:
        raise BadInput("NATS needs the `nats` extra: pip install 'exchange[nats]'")
