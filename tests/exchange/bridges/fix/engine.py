"""Real QuickFIX in a process of its own, as its binding can crash when Python exits.

`judge` answers each line of hex with "ok", or dies with QuickFIX's complaint about that message.
`trade` is an initiator: it sends each line as a message, and prints all that it does.
"""

import functools
import os
import sys
from pathlib import Path

import quickfix

XML = Path(sys.prefix, "share", "quickfix")
NAMES = {"FIX.4.2": ["FIX42"] * 2, "FIX.4.4": ["FIX44"] * 2, "FIXT.1.1": ["FIXT11", "FIX50SP2"]}
PATHS = {key: [str(XML / f"{name}.xml") for name in names] for key, names in NAMES.items()}
load = functools.cache(quickfix.DataDictionary)


def say(*words):
    os.write(1, (" ".join(words) + "\n").encode())


def judge():
    for line in sys.stdin:
        text = bytes.fromhex(line).decode()
        transport, application = map(load, PATHS[text[2 : text.index("\x01")]])
        message = quickfix.Message(text, transport, application, True)
        application = transport if message.isAdmin() else application
        quickfix.DataDictionary.validate(message, transport, application)
        say("ok")


class Relay(quickfix.Application):
    def onCreate(self, session):
        pass

    def onLogon(self, session):
        say("logon")

    def onLogout(self, session):
        say("logout")

    def fromApp(self, message, session):
        say("in", message.toString())

    def toApp(self, message, session):
        say("out", message.toString())

    fromAdmin, toAdmin = fromApp, toApp


def trade(path, *overrides):
    settings = quickfix.SessionSettings(path)
    written = dict(line.split("=") for line in Path(path).read_text().split() if "=" in line)
    version = written["BeginString"]
    session_id = quickfix.SessionID(version, written["SenderCompID"], written["TargetCompID"])
    transport, application = PATHS[version]
    paths = f"TransportDataDictionary={transport}", f"AppDataDictionary={application}"
    for each in (f"DataDictionary={transport}", *paths, *overrides):
        settings.get(session_id).setString(*each.split("=", 1))
    relay, store = Relay(), quickfix.FileStoreFactory(settings)
    initiator = quickfix.SocketInitiator(relay, store, settings)
    initiator.start()
    for line in sys.stdin:
        word, _, rest = line.strip().partition(" ")
        session = quickfix.Session.lookupSession(session_id)
        if word == "send":
            text = f"8={version}|9=0|35={rest}|10=000|".replace("|", "\x01")
            message = quickfix.Message(text, load(transport), load(application), False)
            quickfix.Session.sendToTarget(message, session_id)
        elif word == "forget":
            session.setNextTargetMsgSeqNum(int(rest))
        elif word == "skip":
            session.setNextSenderMsgSeqNum(session.getExpectedSenderNum() + int(rest))
        elif word == "logout":
            session.logout()
    os._exit(0)


if __name__ == "__main__":
    {"judge": judge, "trade": trade}[sys.argv[1]](*sys.argv[2:])
    os._exit(0)
