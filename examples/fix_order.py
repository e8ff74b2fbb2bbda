"""Place an order over FIX with QuickFIX, cancel it, and print the venue's reports.

Start `exchange up --symbols AAPL`, then run `python examples/fix_order.py [HOST:PORT]`.
"""

import os
import queue
import sys
import uuid
from pathlib import Path
from typing import Any

import quickfix  # type: ignore[import-untyped, import-not-found, unused-ignore]

SETTINGS = Path(__file__).resolve().parent.parent / "config" / "quickfix-initiator.cfg"
DICTIONARY = Path(sys.prefix, "share", "quickfix", "FIX44.xml")

news: queue.Queue[dict[str, str]] = queue.Queue()


class Trader(quickfix.Application):  # type: ignore[misc]
    def toAdmin(self, message: Any, session: Any) -> None:
        if message.getHeader().getField(35) == "A" and "EXCHANGE_TOKEN" in os.environ:
            message.setField(554, os.environ["EXCHANGE_TOKEN"])

    def onLogon(self, session: Any) -> None:
        news.put({"35": "A"})

    def fromApp(self, message: Any, session: Any) -> None:
        news.put(dict(field.split("=", 1) for field in message.toString().split("\x01")[:-1]))

    def ignore(self, *_: Any) -> None:
        pass

    onCreate = onLogout = fromAdmin = toApp = ignore


def wait_for(tag: str, value: str) -> dict[str, str]:
    try:
        while (message := news.get(timeout=10)).get(tag) != value:
            pass
    except queue.Empty:
        sys.exit("no answer: is `exchange up` running, and does alice need EXCHANGE_TOKEN?")
    return message


def ask(session: Any, kind: str, fields: dict[int, str]) -> str:
    """Send a request, print its first answer, and return its ClOrdID."""
    message, name = quickfix.Message(), uuid.uuid4().hex
    message.getHeader().setField(35, kind)
    message.setField(quickfix.TransactTime())
    for tag, value in {11: name, 55: "AAPL", 54: "1", 38: "100", **fields}.items():
        message.setField(tag, value)
    quickfix.Session.sendToTarget(message, session)
    answer = wait_for("11", name)
    print(f"OrdStatus={answer['39']} LeavesQty={answer.get('151')} {answer.get('58', '')}".strip())
    return name


def main() -> None:
    settings = quickfix.SessionSettings(str(SETTINGS))
    session = quickfix.SessionID("FIX.4.4", "alice", "EXCHANGE")
    settings.get(session).setString("DataDictionary", str(DICTIONARY))
    if len(sys.argv) > 1:
        host, _, port = sys.argv[1].rpartition(":")
        settings.get(session).setString("SocketConnectHost", host)
        settings.get(session).setString("SocketConnectPort", port)
    trader, store = Trader(), quickfix.MemoryStoreFactory()
    initiator = quickfix.SocketInitiator(trader, store, settings)
    initiator.start()
    try:
        wait_for("35", "A")
        order = ask(session, "D", {40: "2", 44: "150.25"})
        ask(session, "F", {41: order})
    finally:
        initiator.stop()


if __name__ == "__main__":
    main()
