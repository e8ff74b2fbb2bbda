"""A market's address: one server, or several of a cluster. Its text never holds a password."""

import contextlib
import re
import ssl
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from exchange_protocol.errors import BadInput
from exchange_protocol.names import join_address

_FORM = (
    "a NATS address is nats://HOST:PORT or tls://HOST:PORT[?ca=FILE], with USER:PASSWORD@ before"
    " HOST if it needs them, or several of these between commas"
)


class Server(NamedTuple):
    scheme: str
    host: str
    port: int
    user: str | None
    password: str | None
    ca: str

    def __str__(self) -> str:
        return f"{self.scheme}://{join_address(self.host, self.port)}"

    @classmethod
    def parse(cls, url: str) -> "Server":
        with contextlib.suppress(ValueError):
            parts = urlsplit(url.strip())
            host, is_bare = parts.hostname or "", parts.path in ("", "/") and not parts.fragment
            query = {"nats": "", "tls": "(ca=[^&]+)?"}.get(parts.scheme)
            is_known = query is not None and re.fullmatch(query, parts.query)
            if is_bare and is_known and re.fullmatch(r"[^,\s]+", host):
                host.encode("idna")  # as the resolver will
                user, password = (
                    each and unquote(each) for each in (parts.username, parts.password)
                )
                ca = unquote(parts.query.removeprefix("ca="))
                return cls(parts.scheme, host, parts.port or 4222, user, password, ca)
        raise BadInput(_FORM)


class Address:
    """A login or a CA that is given once holds for all the servers."""

    def __init__(self, text: str) -> None:
        # A password may hold a comma, so only one before a scheme starts another server.
        urls = re.split(r",(?=\s*\w+://)", text.strip().rstrip(","))
        servers = [Server.parse(url) for url in urls]
        if len({each.scheme for each in servers}) > 1:
            raise BadInput("a NATS address mixes nats:// and tls://: use one for all its servers")
        known = next((each for each in servers if each.user), servers[0])
        self.servers = [
            each if each.user else each._replace(user=known.user, password=known.password)
            for each in servers
        ]
        cas = {each.ca for each in servers if each.ca}
        self.tls = _trusting(cas) if known.scheme == "tls" else None
        self.last_used = self.servers[-1]

    def __str__(self) -> str:
        return ",".join(map(str, self.servers))

    def in_turn(self) -> list[Server]:
        """The one last used comes last: it may have stalled, or be cut off from the others."""
        start = self.servers.index(self.last_used) + 1
        return self.servers[start:] + self.servers[:start]


def _trusting(cas: set[str]) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if cas else ssl.create_default_context()
    for ca in cas:
        try:
            context.load_verify_locations(Path(ca).expanduser())
        except (OSError, ValueError, RuntimeError) as error:
            cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error
            cause = getattr(cause, "strerror", cause)
            raise BadInput(f"cannot use {ca!r} as the CA for NATS: {cause}") from None
    return context
