"""What the supervisor gives every bridge."""

import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path

from exchange.bridges.switches import Switches
from exchange_protocol.settings import Settings


@dataclass(frozen=True)
class Context:
    settings: Settings
    venue: str  # the gateway's address
    folder: Path  # the data folder
    http: socket.socket  # listening
    fix: socket.socket
    stuck: Callable[[], list[str]] = list  # the processes that have made no progress of late
    now_ns: Callable[[], int] = time.time_ns  # by the venue's clock
    # Each bridge adds how it forgets the past, which is done once the books have been reset.
    on_reset: list[Callable[[], Awaitable[None]]] = field(default_factory=list)
    # And how it drops the connections that an account's own programs have to it.
    on_disconnect: list[Callable[[str], None]] = field(default_factory=list)
    switches: Switches = field(default_factory=Switches)
