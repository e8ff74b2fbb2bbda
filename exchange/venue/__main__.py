"""What `Venue` runs: settings come on standard input, and the venue ends when that closes."""

import os
import sys
from pathlib import Path

import msgspec

from exchange.venue.supervisor import Supervisor
from exchange_protocol.errors import ExchangeError
from exchange_protocol.settings import Settings

if __name__ == "__main__":
    settings = msgspec.json.decode(sys.stdin.buffer.readline(), type=Settings)
    try:
        supervisor = Supervisor(settings, Path(sys.argv[1]), parent=sys.stdin.fileno())
        supervisor.run(lambda: os.write(sys.stdout.fileno(), b"ready\n"))
    except ExchangeError as error:
        sys.exit(f"exchange: {error}")
