"""`[fix] log`: a line for every message, in and out."""

import os
import re
import sys
import time
from pathlib import Path

from exchange.bridges.fix.messages import timestamp
from exchange_protocol.errors import BadInput
from ringbuf.background import say

# Password, NewPassword, their encrypted forms, RawData and SecureData. In a garbled message any
# byte may stand between the fields, so all is hidden up to the next field that is sure to be one.
_SECRET = re.compile(rb"(?<!\d)(0*(?:554|925|1402|1404|96|91)=).*?(?=\x01\d+=|\Z)", re.DOTALL)
_CONTROL = re.compile(rb"[\x00-\x1f\x7f]")


class MessageLog:
    def __init__(self, target: bool | str) -> None:
        self._file: int | None = None
        try:
            if target is True:
                self._file = os.dup(sys.stderr.fileno())
            elif target:
                flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
                self._file = os.open(Path(target).expanduser(), flags, 0o600)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise BadInput(f"cannot write to {target}: {cause}; change `fix.log`") from None

    @property
    def is_open(self) -> bool:
        return self._file is not None

    def write(self, direction: str, peer: str, frame: bytes) -> None:
        if self._file is None:
            return
        shown = _SECRET.sub(rb"\1***", frame).replace(b"\x01", b"|")
        shown = _CONTROL.sub(lambda found: rb"\x%02x" % found[0][0], shown)
        head = f"{timestamp(time.time())} {peer} {direction} ".encode()
        try:
            os.write(self._file, head + shown + b"\n")
        except OSError as error:
            say(f"the FIX log ends here: {error.strerror}")
            self.close()

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None
