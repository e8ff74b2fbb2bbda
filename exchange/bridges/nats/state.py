"""What the bridge keeps in the data folder, for its successor."""

import secrets
from pathlib import Path

import msgspec

from exchange_protocol.errors import StorageError
from ringbuf.files import replace_file

FILE = "nats.json"
FORMAT = 1


class Stored(msgspec.Struct):
    format: int = FORMAT
    venue: str = msgspec.field(default_factory=lambda: secrets.token_hex(8))
    run: str = ""  # the supervisor under which the bridge last started
    epoch: int = 0
    epoch_from_ns: int = 0  # when it replaced another, whose reports are gone
    accounts: list[str] = []  # whose reports are published
    next_trade: dict[str, int] = {}  # by symbol; the stream has those before
    first_trade: dict[str, int] = {}  # by symbol; those before were made before a reset


class StateFile:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        try:
            self.stored = msgspec.json.decode(self._path.read_bytes(), type=Stored)
        except FileNotFoundError:
            self.stored = Stored()
        except (OSError, ValueError, msgspec.DecodeError) as error:
            raise StorageError(f"{self._path} is damaged ({error}): delete it") from None
        if (found := self.stored.format) != FORMAT:
            raise StorageError(f"{self._path} has format {found}; this release reads {FORMAT}")

    def save(self) -> None:
        replace_file(self._path, [msgspec.json.encode(self.stored), b"\n"], sync=False)
