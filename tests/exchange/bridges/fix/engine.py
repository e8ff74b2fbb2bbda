"""Real QuickFIX in a process of its own, as its binding can crash when Python exits.

`judge` answers each line of hex with "ok", or dies with QuickFIX's complaint about that message.
`trade` is an initiator: it sends each line as a message, and prints all that it does.
"""

import os
import sys
from pathlib import Path

import quickfix

DICTIONARY = str(Path(sys.prefix, "share", "quickfix", "FIX44.xml"))


def say(*words):
    os.write(1, (" ".join(words) + "\n").encode())


def judge():
    dictionary = quickfix.DataDictionary(DICTIONARY)
    for line in sys.stdin:
        dictionary.validate(quickfix.Message(bytes.fromhex(line).decode(), dictionary, True))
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
    session_id = quickfix.SessionID("FIX.4.4", "alice", "EXCHANGE")
    for each in (f"DataDictionary={DICTIONARY}", *overrides):
        settings.get(session_id).setString(*each.split("=", 1))
    relay, store = Relay(), quickfix.FileStoreFactory(settings)
    initiator = quickfix.SocketInitiator(relay, store, settings)
    initiator.start()
    dictionary = quickfix.DataDictionary(DICTIONARY)
    for line in sys.stdin:
        word, _, rest = line.strip().partition(" ")
        session = quickfix.Session.lookupSession(session_id)
        if word == "send":
            text = f"8=FIX.4.4|9=0|35={rest}|10=000|".replace("|", "\x01")
            quickfix.Session.sendToTarget(quickfix.Message(text, dictionary, False), session_id)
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
