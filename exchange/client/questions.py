"""What a client may ask the history, and the pages in which it answers. Both travel as JSON."""

from collections.abc import Iterable
from typing import Annotated, Generic, Literal, TypeAlias, TypeVar

import msgspec
from msgspec import Meta

from exchange.client.results import AccountFill, Order, OrderStatus

Item = TypeVar("Item")
Listed = TypeVar("Listed", Order, AccountFill)

MOST_ITEMS = 10_000
# A time, a number, and where two venues have both alike, the symbol in hexadecimal.
_PLACE = r"^\d{1,19}-\d{1,18}(-([2-7][0-9a-f]){1,32})?$"
StatusFilter: TypeAlias = Literal[OrderStatus, "closed"]  # "open" takes all that are live
Time: TypeAlias = Annotated[int, Meta(ge=0, le=2**63 - 1)]


class Question(msgspec.Struct, tag=str.lower, kw_only=True, forbid_unknown_fields=True):
    symbol: str | None = None


class Listing(Question, kw_only=True):
    since: Time = 0
    until: Time = 2**63 - 1
    limit: Annotated[int, Meta(ge=1, le=MOST_ITEMS)] = 500
    after: Annotated[str, Meta(pattern=_PLACE)] | None = None
    oldest_first: bool = False


class Orders(Listing, kw_only=True):
    status: StatusFilter | None = None


class Fills(Listing, kw_only=True):
    """Of the account."""


class Find(Question, kw_only=True):
    """The order with a text id, or the latest with a number."""

    id: str | Annotated[int, Meta(ge=0)]


class References(Question, kw_only=True):
    """The symbol, id and text of each live order that has one."""


class BarsAsked(Question, kw_only=True, tag="bars"):
    """Anyone may ask. A time in text with no zone is in the schedule's."""

    seconds: Annotated[int, Meta(ge=1, le=86_400)] = 60
    limit: Annotated[int, Meta(ge=1, le=MOST_ITEMS)] = 100
    start: Time | Annotated[str, Meta(max_length=64)] | None = None
    end: Time | Annotated[str, Meta(max_length=64)] | None = None


class HistoryGap(msgspec.Struct, frozen=True):
    """`missed` reports, None if that is not known, came too fast to keep between two times."""

    after_ns: int
    before_ns: int
    missed: int | None


class Answer(msgspec.Struct, Generic[Item]):
    """Each item comes after its place in the listing: a time and a number."""

    rows: list[tuple[int, int, Item]]
    has_more: bool = False
    gaps: list[HistoryGap] = []


class Page(list[Item]):
    """Part of a listing. Pass `next` as `after` for the rest. `gaps` are the account's."""

    def __init__(
        self, items: Iterable[Item] = (), next: str | None = None, gaps: Iterable[HistoryGap] = ()
    ) -> None:
        super().__init__(items)
        self.next = next
        self.gaps = list(gaps)


def join_answers(answers: list[Answer[Listed]], asked: Listing) -> Page[Listed]:
    """A market of several venues gives one from each."""
    rows = [row for answer in answers for row in answer.rows]
    rows.sort(key=lambda row: (*row[:2], row[2].symbol), reverse=not asked.oldest_first)
    has_more = len(rows) > asked.limit or any(answer.has_more for answer in answers)
    rows, rest = rows[: asked.limit], rows[asked.limit :]
    place = "{}-{}".format(*rows[-1]) if has_more else None
    if rest and rest[0][:2] == rows[-1][:2]:
        place = f"{place}-{rows[-1][2].symbol.encode().hex()}"
    return Page((row[2] for row in rows), place, (gap for each in answers for gap in each.gaps))
