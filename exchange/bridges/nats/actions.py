"""What a JSON request may ask, and the frames or the question that it becomes."""

import itertools
from typing import Annotated, Any

import msgspec

from exchange.bridges.nats.account import PAGE, AccountClient
from exchange.client import commands
from exchange.client.querying import Paging
from exchange.client.questions import Page
from exchange_protocol.codes import MAX_QUANTITY, Kind, Reason
from exchange_protocol.errors import BadInput, Rejected
from exchange_protocol.frames import text_frames
from exchange_protocol.prices import Instrument

Number = Any  # text or a number, which is judged with the order
Limit = Annotated[int, msgspec.Meta(ge=1, le=PAGE)]


class Request(msgspec.Struct, tag_field="action", forbid_unknown_fields=True, kw_only=True):
    account: str = "default"
    token: str | None = None


class Command(Request, kw_only=True):
    id: Annotated[str, msgspec.Meta(min_length=1)]
    age: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 0


class Submit(Command, tag="submit", kw_only=True):
    side: str
    quantity: Number
    price: Number = None
    tif: str | None = None
    post_only: bool = False
    stop_price: Number = None
    display: Number = None
    stp: str | None = None
    client_order_id: int | str | None = None
    reduce_only: bool = False
    trail: Number = None
    trail_percent: Number = None
    expire_at: int | str | None = None
    take_profit: Number = None
    stop_loss: Number = None
    stop_limit: Number = None
    exit_tif: str | None = None


class SubmitOco(Submit, tag="submit_oco", kw_only=True): ...


class Modify(Command, tag="modify", kw_only=True):
    client_order_id: int | str
    price: Number = None
    quantity: Number = None
    total_quantity: Number = None
    stop_price: Number = None
    trail: Number = None
    trail_percent: Number = None


class Cancel(Command, tag="cancel", kw_only=True):
    client_order_id: int | str


class CancelAll(Command, tag="cancel_all", kw_only=True):
    side: str | None = None


class Orders(Request, tag="orders", kw_only=True):
    offset: Annotated[int, msgspec.Meta(ge=0, le=MAX_QUANTITY)] = 0
    limit: Limit | None = None


class FindOrder(Request, tag="find_order", kw_only=True):
    client_order_id: int | str


class HistoryRequest(Request, kw_only=True):
    since: int | str | None = None
    until: int | str | None = None
    limit: Limit = 500
    after: str | None = None
    oldest_first: bool = False


class OrderHistory(HistoryRequest, tag="order_history", kw_only=True):
    status: str | None = None


class Fills(HistoryRequest, tag="fills", kw_only=True): ...


class Position(Request, tag="position", kw_only=True): ...


class Balance(Request, tag="balance", kw_only=True): ...


class Reports(Request, tag="reports", kw_only=True):
    first: Annotated[int, msgspec.Meta(ge=1)] | None = None


class Depth(Request, tag="depth", kw_only=True):
    levels: int = 10


_COMMANDS: Any = Submit | SubmitOco | Modify | Cancel | CancelAll
_HISTORY: Any = FindOrder | OrderHistory | Fills
ANY_REQUEST: Any = _COMMANDS | _HISTORY | Orders | Position | Balance | Reports | Depth


async def encode(request: Command, client: AccountClient, symbol: str, tag: int) -> bytes:
    instrument = client.session.tracker.directory.find(symbol)
    for name in () if instrument.is_fractional else ("quantity", "total_quantity", "display"):
        if type(given := getattr(request, name, None)) not in (int, type(None)):
            raise BadInput(f"{name} must be a whole number in {symbol}, not {given!r}")
    if isinstance(request, Submit):
        return _new_order(request, instrument, tag)
    if isinstance(request, CancelAll):
        side = commands.side_filter(request.side)
        return commands.general(Kind.MASS_CANCEL, instrument, request=tag, **side)
    assert isinstance(request, Modify | Cancel)
    order_id = await _number(request.client_order_id, client, symbol)
    if isinstance(request, Cancel):
        return commands.cancel(instrument, order_id, tag)
    return commands.modify(instrument, order_id, _keywords(request, commands.Changes), tag)


async def list_history(
    request: HistoryRequest, client: AccountClient, symbol: str
) -> dict[str, Any]:
    session = client.session
    paging = Paging(until=request.until, after=request.after, oldest_first=request.oldest_first)
    terms = request.since, request.limit, paging
    page: Page[Any]
    if isinstance(request, OrderHistory):
        name, page = "orders", await client.wait(session.orders(symbol, request.status, *terms))
    else:
        name, page = "fills", await client.wait(session.fills(symbol, *terms))
    return {name: page, "next": page.next, "gaps": page.gaps}


def _keywords(request: Request, declared: Any) -> Any:
    given = {
        name: getattr(request, name)
        for name in declared.__optional_keys__ & set(request.__struct_fields__)
    }
    return {name: each for name, each in given.items() if each is not None}


def _new_order(request: Submit, instrument: Instrument, tag: int) -> bytes:
    new_id = itertools.count(tag % 2**52).__next__  # which JSON numbers hold exactly
    chosen, text = request.client_order_id, b""
    if isinstance(chosen, str):
        text = text_frames(commands.checked_reference(chosen), instrument.number, tag)
    order_id = commands.checked_id(chosen) if isinstance(chosen, int) else new_id()
    terms = request.side, request.quantity, request.price, _keywords(request, commands.Instructions)
    return text + commands.new_order(
        instrument, *terms, order_id, tag, leg_ids=new_id, is_pair=isinstance(request, SubmitOco)
    )


async def _number(name: int | str, client: AccountClient, symbol: str) -> int:
    if isinstance(name, int):
        return commands.checked_id(name)
    await client.wait(client.session.sync())  # the request that entered it may be under way
    if order := await client.wait(client.session.order(name, symbol)):
        return order.id
    raise Rejected(Reason.UNKNOWN_ORDER)
