"""The commands that list an account's orders and fills."""

import functools
from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any, TypeAlias, TypeVar

from typer import Argument, BadParameter, Option

from exchange.cli.common import (
    AccountOption,
    CsvOption,
    JsonOption,
    TokenOption,
    VenueOption,
    connect,
    format_table,
    output_format,
    print_csv,
    print_json,
)
from exchange.cli.order_words import IdOption, ReferenceOption, chosen_id, instructions
from exchange.client.questions import MOST_ITEMS, HistoryGap, Page, StatusFilter
from exchange.client.results import AccountFill, Order
from exchange.files.lines import warn
from exchange_protocol.codes import Reason
from exchange_protocol.errors import Rejected

Item = TypeVar("Item")

_Symbol: TypeAlias = Annotated[str | None, Argument(help="Only this symbol.")]
_Since: TypeAlias = Annotated[str | None, Option(metavar="TIME", help="As in 2030-01-02T09:30.")]
_Until: TypeAlias = Annotated[str | None, Option(metavar="TIME", help="The same, for the end.")]
_Limit: TypeAlias = Annotated[int | None, Option(min=1, help="The newest so many. [default: 500]")]

_USUAL_LIMIT = 500
_ORDER_COLUMNS = [name for name in Order.__struct_fields__ if name not in ("fills", "legs")]
_LIVE_HEADS = "id", "symbol", "side", "price", "remaining", "filled", "status"
_PAST_HEADS = (
    "id", "symbol", "side", "price", "quantity", "filled", "average_price", "fees", "status",
    "reason",
)  # fmt: skip
_FILL_HEADS = "order_id", "symbol", "side", "price", "quantity", "fee"


def _time(time_ns: int | None) -> str | None:
    if time_ns is None:
        return None
    return datetime.fromtimestamp(time_ns / 1e9).isoformat(timespec="milliseconds")


def _note_gap(gap: HistoryGap) -> None:
    count = "some" if gap.missed is None else f"{gap.missed:,}"
    span = f"between {_time(gap.after_ns)} and {_time(gap.before_ns)}"
    warn(f"the history missed {count} reports {span}")


def _newest(read: Callable[..., Page[Item]], limit: int | None) -> list[Item]:
    """As many pages as it takes. What is left out is said on standard error."""
    limit = limit or _USUAL_LIMIT
    page = read(limit=min(limit, MOST_ITEMS))
    found = list(page)
    while page.next and len(found) < limit:
        page = read(limit=min(limit - len(found), MOST_ITEMS), after=page.next)
        found += page
    for gap in page.gaps:
        _note_gap(gap)
    if page.next:
        warn(f"these are the newest {limit:,}: raise --limit for more")
    return found


def _table(items: list[Any], heads: tuple[str, ...], **more: Callable[[Any], object]) -> str:
    """With a last column for text ids, if there are any."""
    if any(each.reference for each in items):
        more["reference"] = lambda each: each.reference
    rows = [
        [*(getattr(each, name) for name in heads), *(read(each) for read in more.values())]
        for each in items
    ]
    return format_table([*heads, *more], rows)


def orders(
    symbol: _Symbol = None,
    everything: Annotated[
        bool, Option("--all", help="Finished ones too, newest first. Each filter implies it.")
    ] = False,
    status: Annotated[StatusFilter | None, Option(case_sensitive=False)] = None,
    since: _Since = None,
    until: _Until = None,
    limit: _Limit = None,
    order_id: IdOption = None,
    reference: ReferenceOption = None,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
    as_csv: CsvOption = False,
) -> None:
    """List an account's open orders, or its history. With --id, one order and its legs."""
    form, name = output_format(as_json, as_csv), chosen_id(order_id, reference)
    is_filtered = any(each is not None for each in (status, since, until, limit))
    if is_filtered and name is not None:
        raise BadParameter("an id names one order: leave out the filters")
    is_history = everything or is_filtered or name is not None
    with connect(venue, account, token) as client:
        if name is not None:
            if not (one := client.find_order(name, symbol)):
                message = f"the history of account {client.account!r} has no order {name!r}"
                raise Rejected(Reason.UNKNOWN_ORDER, message)
            found = [one, *one.legs]
        elif is_history:
            read = functools.partial(client.orders, symbol, status, since, until=until)
            found = _newest(read, limit)
        else:
            found = client.open_orders(symbol)
    if form == "json":
        print_json(found)
    elif form == "csv":
        print_csv(_ORDER_COLUMNS, found)
    elif not found:
        print("no orders" if is_history else "no open orders")
    elif is_history:
        print(
            _table(
                found,
                _PAST_HEADS,
                created=lambda each: _time(each.created_ns),
                instructions=instructions,
            )
        )
    else:
        print(_table(found, _LIVE_HEADS, instructions=instructions))


def fills(
    symbol: _Symbol = None,
    since: _Since = None,
    until: _Until = None,
    limit: _Limit = None,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
    as_csv: CsvOption = False,
) -> None:
    """List an account's fills, newest first."""
    form = output_format(as_json, as_csv)
    with connect(venue, account, token) as client:
        found = _newest(functools.partial(client.fills, symbol, since, until=until), limit)
    if form == "json":
        print_json(found)
    elif form == "csv":
        print_csv(AccountFill.__struct_fields__, found)
    elif not found:
        print("no fills")
    else:
        print(
            _table(
                found,
                _FILL_HEADS,
                liquidity=lambda each: "maker" if each.maker else "taker",
                time=lambda each: _time(each.time_ns),
            )
        )
