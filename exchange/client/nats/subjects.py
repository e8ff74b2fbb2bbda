"""The names on the bus. The version in the prefix covers every payload under it."""

import re

PREFIX = "exchange.v1"
INBOX = "_INBOX"
TRADE_STREAM = "EXCHANGE_V1_TRADES"
CLAIM_BUCKET = "exchange_v1"
CLAIM_STREAM = f"KV_{CLAIM_BUCKET}"


def escape(text: str) -> str:
    """Any text as one token of a subject."""
    return re.sub(rb"[^A-Za-z0-9_-]", lambda byte: b"%%%02X" % byte[0][0], text.encode()).decode()


def subject(topic: str, name: str) -> str:
    return f"{PREFIX}.{topic}.{escape(name)}"


def is_inbox(name: str) -> bool:
    """A venue answers only to inboxes, or a client could have it publish on any subject."""
    return re.fullmatch(rf"{INBOX}(\.[!-)+\-/-=?-~]+)+", name) is not None and len(name) < 512
