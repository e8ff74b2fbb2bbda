"""The commands that change something: order, cancel, modify and phase."""

from typing import Annotated, Literal

from typer import Argument, BadParameter, Context, Option

from exchange.cli.common import (
    AccountOption,
    JsonOption,
    TokenOption,
    VenueOption,
    connect,
    print_json,
)
from exchange.cli.order_words import (
    NAME_IT,
    IdOption,
    ReferenceOption,
    chosen_id,
    describe,
    find_live,
    read_quantity,
)
from exchange.client.commands import Instructions
from exchange.client.results import Order, PhaseName, SideName, TifName
from exchange_protocol.settings import Stp

_Named = Annotated[list[str] | None, Argument(metavar="[SYMBOL] ID", help="The order.")]
_Stop = Annotated[
    str | None, Option("--stop", "--stop-price", help="Wait for a trade at this price.")
]
_Trail = Annotated[str | None, Option(help="A stop that follows the price at this distance.")]
_TrailPercent = Annotated[str | None, Option(help="The same, in percent of the price.")]


def _show(order: Order, as_json: bool) -> None:
    if as_json:
        print_json(order)
    else:
        print(describe(order))


def _split(given: list[str] | None, reference: str | None) -> tuple[str | None, int | str]:
    words = list(given or ())
    name = chosen_id(words.pop() if words and reference is None else None, reference)
    if name is None or len(words) > 1:
        raise BadParameter(NAME_IT)
    return words[0] if words else None, name


def order(
    context: Context,
    side: Annotated[SideName, Argument(case_sensitive=False)],
    symbol: str,
    quantity: str,
    price: Annotated[str | None, Argument(help="Leave it out for a market order.")] = None,
    tif: Annotated[TifName, Option(case_sensitive=False, help="Time in force.")] = "gtc",
    expire_at: Annotated[
        str | None, Option(metavar="TIME", help="For gtd, which it implies: 2030-01-02T16:00.")
    ] = None,
    post_only: Annotated[bool, Option("--post-only", help="Refuse it if it would trade.")] = False,
    stop: _Stop = None,
    display: Annotated[str | None, Option(help="Show only this much at a time.")] = None,
    stp: Annotated[Stp | None, Option(case_sensitive=False, help="Self-trade prevention.")] = None,
    trail: _Trail = None,
    trail_percent: _TrailPercent = None,
    take_profit: Annotated[str | None, Option(help="Once it is done, exit at this limit.")] = None,
    stop_loss: Annotated[str | None, Option(help="Once it is done, exit at this stop.")] = None,
    stop_limit: Annotated[
        str | None, Option(help="A limit for --stop-loss, or --oco's stop.")
    ] = None,
    exit_tif: Annotated[
        Literal["gtc", "day"], Option(case_sensitive=False, help="How long its exits last.")
    ] = "gtc",
    oco: Annotated[
        bool, Option("--oco", help="PRICE and --stop are two orders: one cancels the other.")
    ] = False,
    reduce_only: Annotated[
        bool, Option("--reduce-only", help="Never pass a position of zero.")
    ] = False,
    order_id: IdOption = None,
    reference: ReferenceOption = None,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Enter an order: exchange order buy AAPL 100 150.25"""
    form = "write it as in `exchange order buy AAPL 100 150.25`"
    for word in (symbol, quantity, price or "", *context.args):
        if word.startswith("--"):
            raise BadParameter(f"there is no option {word}" + f": {form}" * (word == "--price"))
    if context.args:
        raise BadParameter(f"the order has too many words: {form}")
    if price and price.lower() == "market":
        price = None
    if oco and None in (price, stop):
        raise BadParameter("--oco needs a price and --stop, as in sell AAPL 10 55 --stop 45 --oco")
    terms = Instructions(
        post_only=post_only, stop_price=stop, stp=stp, trail=trail, trail_percent=trail_percent,
        take_profit=take_profit, stop_loss=stop_loss, stop_limit=stop_limit, expire_at=expire_at,
        exit_tif=exit_tif, reduce_only=reduce_only, client_order_id=chosen_id(order_id, reference),
    )  # fmt: skip
    source = context.get_parameter_source("tif")
    if source and source.name != "DEFAULT":  # or else it follows from --expire-at
        terms["tif"] = tif
    with connect(venue, account, token) as client:
        size = read_quantity(quantity, client, symbol)
        if display is not None:
            terms["display"] = read_quantity(display, client, symbol)
        if oco and price is not None:
            entered = client.submit_oco(symbol, side, size, price, **terms)
        else:
            entered = client.submit(symbol, side, size, price, **terms)
    _show(entered, as_json)


def cancel(
    words: _Named = None,
    reference: ReferenceOption = None,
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
    if everything and reference is not None:
        raise BadParameter("give --all or --reference, not both")
    if everything:
        with connect(venue, account, token) as client:
            count = client.cancel_all(words[0] if words else None, side)
        print(
            f'{{"canceled":{count}}}' if as_json else f"canceled {count} order{'s' * (count != 1)}"
        )
        return
    named = _split(words, reference)
    with connect(venue, account, token) as client:
        _show(client.cancel(*find_live(client, *named)), as_json)


def modify(
    words: _Named = None,
    reference: ReferenceOption = None,
    price: Annotated[str | None, Option(help="The new price.")] = None,
    quantity: Annotated[str | None, Option(help="The new open quantity.")] = None,
    total: Annotated[
        str | None, Option("--total-quantity", help="The new quantity, fills included.")
    ] = None,
    stop: _Stop = None,
    trail: _Trail = None,
    trail_percent: _TrailPercent = None,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Change an order's price, quantity, stop price or trail."""
    named = _split(words, reference)
    with connect(venue, account, token) as client:
        order_id, symbol = find_live(client, *named)
        size, total_size = (
            None if text is None else read_quantity(text, client, symbol)
            for text in (quantity, total)
        )
        changed = client.modify(
            order_id, symbol, price=price, quantity=size, total_quantity=total_size,
            stop_price=stop, trail=trail, trail_percent=trail_percent,
        )  # fmt: skip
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
