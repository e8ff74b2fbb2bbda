"""A stock exchange that runs on a laptop. docs/python.md describes every name here.

Names are imported at first use, so that the command starts at once and can catch an early Ctrl-C.
"""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any


def check_not_hidden(*packages: str) -> None:
    """Our other packages have plain names, which a module beside a user's script can hide."""
    for name in packages:
        found = getattr(importlib.util.find_spec(name), "origin", None)
        if found and Path(found).resolve().parents[1:2] != Path(__file__).resolve().parents[1:2]:
            message = f"{found} hides the package `{name}`, which `exchange` needs: rename it"
            raise ImportError(message, name=name, path=found)


check_not_hidden("exchange_protocol")

if TYPE_CHECKING:
    from exchange.book.order_book import OrderBook as OrderBook
    from exchange.exports import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "OrderBook":
            found = importlib.import_module("exchange.book.order_book").OrderBook
        elif name == "__all__":
            found = ["OrderBook", *importlib.import_module("exchange.exports").__all__]
        elif name[:1].isupper() and name in __getattr__("__all__"):
            found = getattr(importlib.import_module("exchange.exports"), name)
        else:
            raise AttributeError(f"module 'exchange' has no attribute {name!r}")
        globals()[name] = found
        return found

    def __dir__() -> list[str]:
        return __getattr__("__all__")
