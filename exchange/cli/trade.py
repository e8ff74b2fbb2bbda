"""The commands that change something: order, cancel, modify and phase."""

from typing import Annotated, Literal

from typer import Argument, BadParameter, Context, Option

from exchange.cli.common import (
    AccountOption,
    JsonOption,
    TokenOption,
    VenueOption,
    cell,
    connect,
    print_json,
)
from exchange.client.blocking import Client
from exchange.client.results import Order, PhaseName, SideName, TifName
from exchange.files.numbers import Numbers
from exchange_protocol.codes import EXPLANATIONS, Reason
from exchange_protocol.errors import Rejected

_Named = Annotated[list[str] | None, Argument(metavar="[SYMBOL] ID", help="The order.")]
_Stop = Annotated[
    str | None, Option("--stop", "--stop-price", help="Wait for a trade at this price.")
]
_Stp = Literal["none", "cancel_incoming", "cancel_resting", "cancel_both"]


def _quantity(text: str) -> int:
    try:
        return Numbers().integer(text, "the quantity")
    except ValueError as cause:
        raise BadParameter(str(cause)) from None


def _show(order: Order, as_json: bool) -> None:
    if as_json:
        print_json(order)
        return
    price = "market" if order.price is None else cell(order.price)
    stop = "" if order.stop_price is None else f" stop {cell(order.stop_price)}"
    why = f" ({EXPLANATIONS[order.reason]})" if order.reason else ""
    terms = f"{order.side} {order.quantity} {order.symbol} @ {price}{stop}"
    amounts = f"{order.filled} filled, {order.remaining} remaining"
    print(f"order {order.id} {order.status}: {terms}, {amounts}{why}")
    for fill in order.fills:
        print(f"  fill {fill.quantity} @ {cell(fill.price)}")


def _split(words: list[str] | None) -> tuple[str | None, int]:
    if not words or len(words) > 2 or not (words[-1].isascii() and words[-1].isdigit()):
        raise BadParameter("name an order by its id, or by its symbol and id, as in AAPL 42")
    return words[0] if len(words) == 2 else None, int(words[-1])


def _symbol_of(client: Client, order_id: int) -> str:
    symbols = [each.symbol for each in client.open_orders() if each.id == order_id]
    if len(symbols) > 1:
        raise BadParameter(f"order {order_id} is live in {' and '.join(symbols)}: give the symbol")
    if not symbols:
        message = f"account {client.account!r} has no live order {order_id}: see `exchange orders`"
        raise Rejected(Reason.UNKNOWN_ORDER, message)
    return symbols[0]


def order(
    context: Context,
    side: Annotated[SideName, Argument(case_sensitive=False)],
    symbol: str,
    quantity: Annotated[int, Argument(parser=_quantity)],
    price: Annotated[str | None, Argument(help="Leave it out for a market order.")] = None,
    tif: Annotated[TifName, Option(case_sensitive=False, help="Time in force.")] = "gtc",
    post_only: Annotated[bool, Option("--post-only", help="Refuse it if it would trade.")] = False,
    stop: _Stop = None,
    display: Annotated[
        int | None, Option(parser=_quantity, help="Show only this much at a time.")
    ] = None,
    stp: Annotated[_Stp | None, Option(case_sensitive=False, help="Self-trade prevention.")] = None,
    order_id: Annotated[int | None, Option("--id", help="Your own id for the order.")] = None,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Enter an order: exchange order buy AAPL 100 150.25"""
    form = "write it as in `exchange order buy AAPL 100 150.25`"
    for word in (symbol, price or "", *context.args):
        if word.startswith("--"):
            raise BadParameter(f"there is no option {word}" + f": {form}" * (word == "--price"))
    if context.args:
        raise BadParameter(f"the order has too many words: {form}")
    if price and price.lower() == "market":
        price = None
    with connect(venue, account, token) as client:
        entered = client.submit(
            symbol, side, quantity, price, tif=tif, post_only=post_only,
            stop_price=stop, display=display, stp=stp, client_order_id=order_id,
        )  # fmt: skip
    _show(entered, as_json)


def cancel(
    words: _Named = None,
    everything: Annotated[
        bool, Option("--all", help="All your orders, or those in SYMBOL.")
    ] = False,
    side: Annotated[SideName | None, Option(case_sensitive=False, help="With --all.")] = None,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Cancel an order, or with --all every one."""
    if len(words or ()) > 1 if everything else side:
        raise BadParameter("--all takes at most a symbol, and --side goes with --all")
    if everything:
        with connect(venue, account, token) as client:
            count = client.cancel_all(words[0] if words else None, side)
        print(
            f'{{"canceled":{count}}}' if as_json else f"canceled {count} order{'s' * (count != 1)}"
        )
        return
    symbol, order_id = _split(words)
    with connect(venue, account, token) as client:
        _show(client.cancel(order_id, symbol or _symbol_of(client, order_id)), as_json)


def modify(
    words: _Named = None,
    price: Annotated[str | None, Option(help="The new price.")] = None,
    quantity: Annotated[int | None, Option(parser=_quantity, help="The new open quantity.")] = None,
    total: Annotated[
        int | None,
        Option("--total-quantity", parser=_quantity, help="The new quantity, fills included."),
    ] = None,
    stop: _Stop = None,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Change an order's price, quantity or stop price."""
    symbol, order_id = _split(words)
    with connect(venue, account, token) as client:
        symbol = symbol or _symbol_of(client, order_id)
        changed = client.modify(
            order_id, symbol, price=price, quantity=quantity, total_quantity=total, stop_price=stop
        )
    _show(changed, as_json)


def phase(
    symbol: Annotated[str, Argument(help="A symbol, or '*' for all.")],
    phase: Annotated[PhaseName, Argument(case_sensitive=False)],
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
) -> None:
    """Start an auction, or open, halt or close an instrument."""
    with connect(venue, account, token) as client:
        client.set_phase(None if symbol == "*" else symbol, phase)
    print(f"{symbol.upper()}: {phase}")
