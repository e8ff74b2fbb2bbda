"""JSON as this bridge writes it, and the status that goes with each error."""

from typing import Any, NamedTuple

import msgspec
from aiohttp import web

from exchange.client.serialize import to_plain
from exchange_protocol.codes import Reason
from exchange_protocol.errors import BadInput, ExchangeError, OutcomeUnknown, Rejected

# These pass 2^53, where JavaScript would round them, so they are written as strings.
WIDE = frozenset({"id", "client_order_id", "venue_id", "trade_id", "time_ns", "epoch", "run"})
WIDE |= {"order_id", "parent_id", "expire_ns", "created_ns", "updated_ns", "after_ns", "before_ns"}
WIDE |= {"next_open_ns", "next_close_ns"}
MESSAGE_CHARACTERS = 300

_STATUSES = {
    Reason.BAD_LOGIN: 401,
    Reason.NOT_ADMIN: 403,
    Reason.UNKNOWN_SYMBOL: 404,
    Reason.UNKNOWN_ORDER: 404,
    Reason.DUPLICATE_ORDER_ID: 409,
    Reason.WOULD_TRADE: 409,
    Reason.HALTED: 409,
    Reason.CLOSED: 409,
    Reason.IN_AUCTION: 409,
    Reason.RATE_LIMIT: 429,
    Reason.BOOK_FULL: 503,
    Reason.TRAILING_LIMIT: 503,
    Reason.VENUE_DOWN: 503,
    Reason.TOO_MANY_CONNECTIONS: 503,
    Reason.TOO_MANY_ACCOUNTS: 503,
    Reason.LOGIN_TIMEOUT: 503,
    Reason.SHUTDOWN: 503,
}


class Problem(msgspec.Struct):
    """`code` is the venue's number for `reason`, and null for a reason that only HTTP has."""

    reason: str
    code: int | None
    message: str


class Failure(msgspec.Struct):
    error: Problem


class Refusal(ExchangeError):
    """A request that this bridge turns away before the venue sees it."""

    def __init__(self, status: int, reason: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.reason = reason


class Verdict(NamedTuple):
    status: int
    problem: Problem


def judge(error: ExchangeError) -> Verdict:
    code, message = None, str(error)
    if isinstance(error, Refusal):
        status, reason = error.status, error.reason
    elif isinstance(error, Rejected):
        status, reason = _STATUSES.get(error.reason, 422), error.reason.name.lower()
        code = error.reason.value
        message = message.replace("see its history", "see its history, at /v1/history/orders")
    elif isinstance(error, OutcomeUnknown):
        status, reason = 504, "outcome_unknown"
        message = message.replace("find_order()", "GET /v1/history/orders")
    elif isinstance(error, BadInput):
        status, reason = 400, "bad_request"
    else:
        status, reason = 503, "unavailable"
    # It may quote the request, which can be long and need not be UTF-8 or one line.
    message = " ".join(message[:MESSAGE_CHARACTERS].encode(errors="replace").decode().split())
    return Verdict(status, Problem(reason, code, message))


def _quote_wide(value: Any) -> None:
    if isinstance(value, dict):
        for key, each in value.items():
            if key in WIDE and each is not None:
                value[key] = str(each)
            elif isinstance(each, dict | list):
                _quote_wide(each)
    elif value and isinstance(value[0], dict):
        for each in value:
            _quote_wide(each)


def encode(value: Any) -> bytes:
    plain = to_plain(value)
    _quote_wide(plain)
    return msgspec.json.encode(plain)


def whole_number(text: str | int, what: str) -> int:
    if isinstance(text, str) and not (text.isascii() and text.isdigit() and len(text) <= 20):
        raise BadInput(f"{what} must be a whole number of up to 20 digits, not {text!r}")
    return int(text)


def answer(value: Any, status: int = 200) -> web.Response:
    return web.Response(body=encode(value) + b"\n", status=status, content_type="application/json")


def failure(error: ExchangeError) -> web.Response:
    status, problem = judge(error)
    response = answer(Failure(problem), status)
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    elif status in (429, 503):
        response.headers["Retry-After"] = "1"
    return response
