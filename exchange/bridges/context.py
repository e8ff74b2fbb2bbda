"""What the supervisor gives every bridge."""

import socket
from pathlib import Path
from typing import NamedTuple

from exchange_protocol.settings import Settings


class Context(NamedTuple):
    settings: Settings
    venue: str  # the gateway's address
    folder: Path  # the data folder
    http: socket.socket  # listening
    fix: socket.socket
