"""How a program is started so that Alpaca's SDKs in it talk to a venue."""

import contextlib
import itertools
import json
import os
import re
import shutil
from pathlib import Path

from exchange_protocol.errors import BadInput
from exchange_protocol.names import split_address

STARTUP = Path(__file__).parent / "startup"

# Besides the SDK's own, the names that bots commonly read their keys from.
_KEYS = "APCA_API_KEY_ID", "ALPACA_API_KEY", "ALPACA_API_KEY_ID"
_SECRETS = "APCA_API_SECRET_KEY", "ALPACA_SECRET_KEY", "ALPACA_API_SECRET", "ALPACA_API_SECRET_KEY"
_URLS = "APCA_API_BASE_URL", "APCA_API_DATA_URL", "APCA_API_STREAM_URL", "APCA_DATA_BASE_URL"
_PYTHON = re.compile(r"(python|pypy)[0-9.]*[a-z]?")


def environment(http_address: str, account: str, token: str | None) -> dict[str, str]:
    secret, given = token or "none", dict(os.environ)
    given.pop("APCA_API_OAUTH_TOKEN", None)
    # No proxy must carry the venue's traffic, nor look up Alpaca's name out of our sight.
    direct = [given.get("no_proxy") or given.get("NO_PROXY"), split_address(http_address)[0]]
    return {
        **given,
        **dict.fromkeys(_KEYS, account),
        **dict.fromkeys(_SECRETS, secret),
        **dict.fromkeys(_URLS, f"http://{http_address}"),
        **dict.fromkeys(
            ("no_proxy", "NO_PROXY"),
            "*" if direct[0] == "*" else ",".join(filter(None, [*direct, "alpaca.markets"])),
        ),
        "EXCHANGE_RUN": json.dumps([http_address, account, secret]),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(STARTUP), given.get("PYTHONPATH")])),
    }


def check_command(command: list[str]) -> None:
    """Refuse one that can be seen to start a Python which would skip the start-up file."""
    program = shutil.which(command[0])
    if program is None:
        hint = f": try `python {command[0]}`" if command[0].endswith(".py") else ""
        raise BadInput(f"{command[0]} is not a program that can be run{hint}")
    words = command
    with contextlib.suppress(OSError), Path(program).open("rb") as file:
        if (line := file.readline(256)).startswith(b"#!"):
            words = line[2:].decode(errors="replace").split() + command
    for at, word in enumerate(words):
        name, rest = Path(word).name, words[at + 1 :]
        if _PYTHON.fullmatch(name) and (flag := _isolating_flag(rest)):
            raise BadInput(f"with {flag}, Python cannot be kept from the real Alpaca: leave it out")
        if name == "env":
            for each in itertools.takewhile(
                lambda word: not _PYTHON.fullmatch(Path(word).name), rest
            ):
                if each in ("-", "-i", "--ignore-environment") or "PYTHONPATH" in each:
                    raise BadInput(f"`env {each}` would drop the guard against the real Alpaca")


def _isolating_flag(arguments: list[str]) -> str | None:
    words = iter(arguments)
    for word in words:
        if not (flags := re.match(r"-([A-Za-z]*?)([cmWX]|$)(.*)", word)):
            return None
        if found := re.search("[IES]", flags[1]):
            return f"-{found[0]}"
        if flags[2] in ("c", "m"):
            return None
        if flags[2] and not flags[3]:
            next(words, None)  # the value of -W or -X
    return None
