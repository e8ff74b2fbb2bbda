"""Points Alpaca's Python SDKs at a venue, and refuses any other way to Alpaca.

`exchange run` puts this folder on PYTHONPATH, so each Python that the program starts runs this file
first. That may be of any environment from 3.8 on, so nothing of this project is imported.
"""

from __future__ import annotations

import functools
import importlib.machinery
import importlib.util
import inspect
import json
import os
import re
import sys
from pathlib import Path
from typing import Any

HERE = str(Path(__file__).parent)
_ALPACA = re.compile(r"(.*\.)?alpaca\.markets\.?", re.IGNORECASE)
_LOOKUPS = {"socket.getaddrinfo", "socket.gethostbyname"}
_refused: set[str] = set()


def refuse(host: object) -> None:
    name = host.decode(errors="replace") if isinstance(host, bytes) else str(host)
    if _ALPACA.fullmatch(name):
        message = (
            f"exchange run refused a connection to {name}, which is the real Alpaca: "
            "use the address in APCA_API_BASE_URL"
        )
        if name not in _refused:  # the SDKs' streams swallow errors, and try again
            print(message, file=sys.stderr)
        _refused.add(name)
        raise ConnectionRefusedError(message)


def audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _LOOKUPS:
        refuse(arguments[0])
    elif event == "socket.connect" and isinstance(arguments[1], tuple):
        refuse(arguments[1][0])


def guard_tls(ssl: Any) -> None:
    """Behind a proxy, or with a resolver in C, the name first shows in the handshake."""

    def guarded(wrap: Any) -> Any:
        @functools.wraps(wrap)
        def checking(*arguments: Any, **keywords: Any) -> Any:
            for each in (*arguments, keywords.get("server_hostname")):
                if isinstance(each, (str, bytes)):
                    refuse(each)
            return wrap(*arguments, **keywords)

        return checking

    for name in ("wrap_socket", "wrap_bio"):
        setattr(ssl.SSLContext, name, guarded(getattr(ssl.SSLContext, name)))


def override(kind: type[Any], **values: Any) -> None:
    """Replace those of a constructor's arguments that it has. A function maps the given one."""
    original = kind.__init__
    signature = inspect.signature(original)

    @functools.wraps(original)
    def construct(*arguments: Any, **keywords: Any) -> None:
        call = signature.bind(*arguments, **keywords)
        call.apply_defaults()
        for name in values.keys() & call.arguments.keys():
            value = values[name]
            call.arguments[name] = value(call.arguments[name]) if callable(value) else value
        original(*call.args, **call.kwargs)

    kind.__init__ = construct


def sdk_patches(address: str, key: str, secret: str) -> dict[str, Any]:
    """What to do to each module once it is loaded. The program's own keys are never sent."""
    http, ws = f"http://{address}", f"ws://{address}"
    values = {
        **dict.fromkeys(("api_key", "key_id"), key),
        **dict.fromkeys(("oauth", "oauth_token")),
        **dict.fromkeys(("base_url", "data_url", "data_stream_url"), http),
        "secret_key": secret,
        "url_override": f"{ws}/stream",
        "endpoint": lambda given: re.sub(r"^\w+://[^/]*", ws, given),
    }

    def constructors(*names: str) -> Any:
        def patch(module: Any) -> None:
            for name in names:
                if hasattr(module, name):
                    override(getattr(module, name), **values)

        return patch

    def old_data_url(common: Any) -> None:
        common.get_data_url = lambda: common.URL(http)

    return {
        "alpaca.common.rest": constructors("RESTClient"),
        "alpaca.trading.stream": constructors("TradingStream"),
        "alpaca.data.live.websocket": constructors("DataStream"),
        "alpaca.common.websocket": constructors("BaseStream"),  # its name in earlier releases
        "alpaca_trade_api.common": old_data_url,
        "alpaca_trade_api.rest": constructors("REST"),
        "alpaca_trade_api.rest_async": constructors("AsyncRest"),
        "alpaca_trade_api.stream": constructors("Stream", "DataStream", "TradingStream"),
    }


class Patcher:
    """An import hook, so that a Python which never uses an SDK does not pay for loading one."""

    def __init__(self, patches: dict[str, Any]) -> None:
        self._patches = patches

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        spec: Any = name in self._patches and importlib.machinery.PathFinder.find_spec(name, path)
        if not spec:
            return None
        load = spec.loader.exec_module

        def load_and_patch(module: Any) -> None:
            load(module)
            if module.__name__ == name:  # a zip file's modules share one loader
                self._patches[name](module)

        spec.loader.exec_module = load_and_patch
        return spec


def run_the_hidden_one() -> None:
    """The environment may have a sitecustomize of its own."""
    others = [each for each in sys.path if each != HERE]
    spec = importlib.machinery.PathFinder.find_spec("sitecustomize", others)
    if spec and spec.loader and spec.origin != __file__:
        spec.loader.exec_module(importlib.util.module_from_spec(spec))


if __name__ == "sitecustomize":
    try:
        import ssl

        sys.addaudithook(audit)
        guard_tls(ssl)
        sys.meta_path.insert(0, Patcher(sdk_patches(*json.loads(os.environ["EXCHANGE_RUN"]))))
    except Exception as error:  # Python would only mention it, and go on unguarded
        print(f"exchange run cannot guard {sys.executable}: {error!r}", file=sys.stderr, flush=True)
        os._exit(1)
    run_the_hidden_one()
