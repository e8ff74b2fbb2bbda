"""From a request's fields to the client's arguments."""

from typing import Any

from msgspec.structs import asdict

from exchange.bridges.web.schemas import NewOrder, OrderChanges
from exchange.client.serialize import number_or_text
from exchange_protocol.errors import BadInput
from exchange_protocol.prices import Instrument, to_whole

_QUANTITIES = "quantity", "total_quantity", "display"


def order_name(given: str | int, is_text: bool = False) -> str | int:
    if is_text or isinstance(given, int):
        return given
    return number_or_text(given, "`reference`")


def given_fields(body: NewOrder | OrderChanges, instrument: Instrument) -> dict[str, Any]:
    fields = {key: value for key, value in asdict(body).items() if value is not None}
    for key in fields.keys() & _QUANTITIES:
        if not instrument.is_fractional and to_whole(fields[key]) is None:
            lot = f"the lot of {instrument.symbol} is {instrument.lot}"
            raise BadInput(f"{key} must be a whole number, not {fields[key]}: {lot}")
    return fields


def order_arguments(body: NewOrder, instrument: Instrument) -> dict[str, Any]:
    """Those of `submit`, or of `submit_oco`."""
    fields = given_fields(body, instrument)
    if fields.pop("oco") and None in (body.price, body.stop_price):
        raise BadInput("an oco order needs a price and a stop_price")
    if body.client_order_id is not None:
        if body.reference is not None:
            raise BadInput("give client_order_id or reference, not both")
        fields["client_order_id"] = order_name(body.client_order_id)
    elif body.reference is not None:
        fields["client_order_id"] = fields.pop("reference")
    return fields
