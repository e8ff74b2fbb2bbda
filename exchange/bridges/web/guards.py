"""What keeps a page from another site away from a venue on the user's own machine.

Such a page can send requests here, but not with our Origin. If it points its own name at this
address (DNS rebinding), Origin and Host agree, but the name is not one of ours.
"""

import asyncio
import ipaddress
import re

from aiohttp import web
from aiohttp.http import HttpProcessingError

from exchange.bridges.web.encoding import Refusal
from exchange_protocol.errors import BadInput
from exchange_protocol.names import is_loopback
from exchange_protocol.settings import Settings

BODY_BYTES = 16 * 1024
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def _name(host: str) -> str:
    """A Host header without its port, in one spelling. Empty if it is not a host at all."""
    try:
        return str(ipaddress.ip_address(host))
    except ValueError:
        pass
    match = re.fullmatch(r"(?:\[(.+)\]|([^:]+))(?::[0-9]+)?", host)
    return (match[1] or match[2]).lower().removesuffix(".") if match else ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


class Guard:
    def __init__(self, settings: Settings, listening_on: str) -> None:
        self._names = set(map(_name, [settings.host, listening_on, *settings.http_hosts])) - {""}
        self._has_every_address = listening_on in ("0.0.0.0", "::")

    def allows_host(self, host: str) -> bool:
        name = _name(host)
        is_ours = name in self._names or is_loopback(name)
        return is_ours or (self._has_every_address and _is_address(name))

    def check(self, request: web.Request) -> None:
        headers = request.headers
        host = headers.get("Host", "").lower()
        if not self.allows_host(host):
            message = f"the venue does not answer to the host {host!r}: add it to `http_hosts`"
            raise Refusal(403, "bad_host", message)
        for origin in headers.getall("Origin", ()):
            if origin.lower() not in (f"http://{host}", f"https://{host}"):
                raise Refusal(403, "bad_origin", f"a page from {origin!r} may not use this venue")
        # Images and scripts come with no Origin. Another site may only link to the page.
        is_foreign = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        if is_foreign and not (request.method == "GET" and request.path == "/"):
            raise Refusal(403, "bad_origin", "a page from another site may not use this venue")


async def read_body(request: web.Request, seconds: float) -> bytes:
    """Only JSON: a form can send any other type from any site, with no questions asked."""
    if request.content_type != "application/json" or "Content-Encoding" in request.headers:
        message = "send the body uncompressed, with `Content-Type: application/json`"
        raise Refusal(415, "bad_content_type", message)
    too_large = Refusal(413, "too_large", f"a body has at most {BODY_BYTES:,} bytes")
    if (request.content_length or 0) > BODY_BYTES:
        raise too_large
    body = b""
    try:
        async with asyncio.timeout(seconds):
            while len(body) <= BODY_BYTES and (piece := await request.content.readany()):
                body += piece
    except TimeoutError:
        raise Refusal(408, "too_slow", f"the body did not come within {seconds:g} s") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise BadInput("the body is cut short or badly framed") from None
    if len(body) > BODY_BYTES:
        raise too_large
    return body
