"""How an order's id, quantities and terms are written on the command line."""

from datetime import datetime
from typing import Annotated, TypeAlias

from typer import BadParameter, Option

from exchange.cli.common import cell
from exchange.client.blocking import Client
from exchange.client.results import Order
from exchange.client.serialize import number_or_text
from exchange.files.numbers import Numbers
from exchange_protocol.codes import EXPLANATIONS, Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import Amount, Directory

NAME_IT = "name an order by its id, or by its symbol and id, as in AAPL 42"

IdOption: TypeAlias = Annotated[
    str | None, Option("--id", help="Your own id for the order: a number, or any other text.")
]
ReferenceOption: TypeAlias = Annotated[
    str | None, Option("--reference", help="A text id, even one of digits alone.")
]


def chosen_id(word: str | None, reference: str | None) -> int | str | None:
    if word is not None and reference is not None:
        raise BadParameter("give an id or --reference, not both")
    return reference if word is None else number_or_text(word, "--reference")


def read_quantity(text: str, client: Client, symbol: str) -> Amount:
    """The lot decides how it is read: 1.500 is a fraction only where there can be one."""
    instrument, numbers = Directory(client.instruments.values()).find(symbol), Numbers()
    try:
        return (numbers.decimal if instrument.is_fractional else numbers.integer)(
            text, "the quantity"
        )
    except ValueError as cause:
        raise BadParameter(str(cause)) from None


def _added_terms(order: Order) -> list[str]:
    percent = order.trail_percent and f"{cell(order.trail_percent)}%"
    trail = order.trail or percent
    words = [f"trail={cell(trail)}"] if trail else []
    words += ["reduce-only"] * order.reduce_only
    if order.expire_ns:
        words.append(f"expires={datetime.fromtimestamp(order.expire_ns // 10**9).isoformat()}")
    return words


def _role(order: Order) -> str:
    return str(order.role).replace("_", "-")


def instructions(order: Order) -> str:
    words: list[str] = [order.tif, *["post-only"] * order.post_only]
    words += [f"stop={cell(order.stop_price)}"] if order.stop_price else []
    words += [f"display={cell(order.display)}"] if order.display else []
    words += [f"{_role(order)}-of={order.parent_id}"] if order.role else []
    return ",".join(words + _added_terms(order))


def _headline(order: Order) -> str:
    price = "market" if order.price is None else cell(order.price)
    stop = [] if order.stop_price is None else ["stop", cell(order.stop_price)]
    words = order.side, cell(order.quantity), order.symbol, "@", price, *stop, *_added_terms(order)
    text = f" {order.reference!r}" if order.reference else ""
    why = f" ({EXPLANATIONS[order.reason]})" if order.reason else ""
    amounts = f"{cell(order.filled)} filled, {cell(order.remaining)} remaining"
    return f"{order.id}{text} {order.status}: {' '.join(words)}, {amounts}{why}"


def describe(order: Order) -> str:
    lines = [f"order {_headline(order)}"]
    lines += [f"  fill {cell(fill.quantity)} @ {cell(fill.price)}" for fill in order.fills]
    lines += [f"  {_role(leg)} {_headline(leg)}" for leg in order.legs]
    return "\n".join(lines)


def find_live(client: Client, symbol: str | None, name: int | str) -> tuple[int, str]:
    """The number and the symbol of a live order."""
    if isinstance(name, int) and symbol:
        return name, symbol
    if isinstance(name, int):
        found = [each for each in client.open_orders() if each.id == name]
    else:
        found = list(filter(None, [client.order(name, symbol)]))
    if len(found) > 1:
        symbols = " and ".join(each.symbol for each in found)
        raise BadParameter(f"order {name} is live in {symbols}: give the symbol")
    if found:
        return found[0].id, found[0].symbol
    if not symbol and str(name).upper() in client.instruments:
        raise BadParameter(NAME_IT)
    message = f"account {client.account!r} has no live order {name!r}: see its history"
    raise Rejected(Reason.UNKNOWN_ORDER, message)
