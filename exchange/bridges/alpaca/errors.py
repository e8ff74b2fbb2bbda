"""Errors in Alpaca's form. Bots match on the words, so those come first and our advice after."""

from typing import Any

from exchange.bridges.web import encoding
from exchange_protocol.codes import Reason
from exchange_protocol.errors import BadInput, ExchangeError, OutcomeUnknown, Rejected

BAD_FIELD = 40010001
SERVED = "this venue serves Alpaca's stock API alone, with no options, crypto or news"

_FORBIDDEN = {
    Reason.BUYING_POWER,
    Reason.NO_SHORT_SELLING,
    Reason.OPEN_ORDER_LIMIT,
    Reason.ORDER_SIZE_LIMIT,
    Reason.ORDER_VALUE_LIMIT,
    Reason.POSITION_LIMIT,
    Reason.INJECTED,
}


class ApiError(ExchangeError):
    def __init__(self, status: int, message: str, code: int = 0, **more: str) -> None:
        super().__init__(message)
        self.status = status
        # It may quote the request, which can be long and need not be UTF-8 or one line.
        message = encoding.judge(ExchangeError(message)).problem.message
        self.body: dict[str, Any] = {"code": code or status * 100_000 + 10_000, "message": message}
        self.body |= more


def bad_field(message: str) -> ApiError:
    return ApiError(422, message, BAD_FIELD)


def unauthorized() -> ApiError:
    return ApiError(401, "unauthorized.")


def not_unique() -> ApiError:
    return bad_field("client_order_id must be unique")


def translate(error: ExchangeError) -> ApiError:
    """The SDKs send a request again after 429 and 504, so 504 is never the status."""
    if isinstance(error, ApiError):
        return error
    if isinstance(error, OutcomeUnknown):
        return ApiError(500, str(error).replace("find_order()", "GET /v2/orders"))
    if isinstance(error, BadInput):
        return bad_field(str(error))
    status = encoding.judge(error).status
    if not isinstance(error, Rejected):
        return ApiError(status, str(error))
    if error.reason == Reason.BAD_LOGIN:
        return unauthorized()
    if error.reason == Reason.DUPLICATE_ORDER_ID:
        return not_unique()
    if error.reason in _FORBIDDEN:
        return ApiError(403, str(error))
    if error.reason == Reason.VENUE_DOWN:
        return ApiError(503, str(error))
    return ApiError(status if status in (429, 503) else 422, str(error))
