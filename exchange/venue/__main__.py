"""What `Venue` runs: settings come on standard input, and the venue ends when that closes.

Standard output has a line for each step of compiling, with the steps done and their total, and
then an empty one once the venue is ready.
"""

import contextlib
import gc
import os
import sys
from pathlib import Path

import msgspec

from exchange_protocol.errors import ExchangeError
from exchange_protocol.settings import Settings


def _tell(*numbers: int) -> None:
    with contextlib.suppress(BrokenPipeError):
        print(*numbers, flush=True)


if __name__ == "__main__":
    gc.disable()  # importing makes no garbage
    from exchange.venue.supervisor import Supervisor

    gc.freeze()
    gc.enable()
    settings = msgspec.json.decode(sys.stdin.buffer.readline(), type=Settings)
    try:
        Supervisor(settings, Path(sys.argv[1]), sys.stdin.fileno(), _tell).run(_tell)
    except ExchangeError as error:
        sys.exit(f"exchange: {error}")
    os._exit(0)  # all is closed, and taking Numba apart would take a fifth of a second
