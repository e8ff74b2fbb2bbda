"""Which of a file's columns is which, from its header and from `--columns`.

A column that has a heading is known by that alone, never by its place. Faults are ValueErrors.
"""

import operator
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from exchange.files.lines import quoted
from exchange_protocol.errors import BadInput

MOST_LISTED = 12  # headings in one message


class Column(NamedTuple):
    """A column that a reader wants.

    `headings` are in lower case, with spaces only between them, and the best comes first. `values`,
    in upper case, give the column away under a heading that is not known. One that is `by_place`
    may follow the last heading without one of its own, if that is its place in the reader's order.
    """

    name: str
    headings: str
    required: bool = False
    values: Collection[str] = ()
    by_place: bool = False


def _word(heading: str) -> str:
    """`Order ID`, `order_id` and `Price ($)` as `orderid` and `price`."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", heading.lower())


def _listed(words: Sequence[str]) -> str:
    more = f" and {len(words) - MOST_LISTED} more" if len(words) > MOST_LISTED else ""
    return ", ".join(words[:MOST_LISTED]) + more


def read_option(text: str, columns: Sequence[Column]) -> tuple[list[str], dict[str, str]]:
    """`--columns` as a list that stands for a header, or else as the heading of each name."""
    items = [item.strip() for item in text.split(",")] if text else []
    if "=" not in text:
        return items, {}
    chosen = {}
    for item in filter(None, items):
        word, sign, heading = item.partition("=")
        name = next((each.name for each in columns if _word(word) == each.name), None) or next(
            (each.name for each in columns if _word(word) in each.headings.split()), None
        )
        if not (name and sign) or name in chosen:
            names = _listed([each.name for each in columns])
            raise BadInput(
                f"--columns cannot take {quoted(item)}: write NAME=HEADING, once for any of {names}"
            )
        chosen[name] = heading.strip()
    return [], chosen


class Header:
    """A line of headings. `places` has the position of each column that it names."""

    def __init__(
        self, headings: list[str], columns: Sequence[Column], chosen: Mapping[str, str]
    ) -> None:
        self.headings = headings
        self.places: dict[str, int] = {}
        self._columns = columns
        self._chosen = chosen
        self._words = [_word(heading) for heading in headings]
        for name, heading in chosen.items():
            if heading and heading in headings:
                self.places[name] = headings.index(heading)
            elif _word(heading) and _word(heading) in self._words:
                self.places[name] = self._words.index(_word(heading))
        free = {word: at for at, word in enumerate(self._words) if at not in self.places.values()}
        for column in columns:
            found = next((word for word in column.headings.split() if word in free), None)
            if found and column.name not in chosen:
                self.places[column.name] = free.pop(found)
        self._skipped = [at for at in range(len(headings)) if at not in self.places.values()]
        self._missing = [each.name for each in columns if each.required and not self._has(each)]
        self._width = len(headings)
        places = dict(self.places)
        for column in columns[self._width :]:
            if self._has(column) or not column.by_place:
                break
            places[column.name], self._width = self._width, self._width + 1
        self._is_in_order = not (self._skipped or self.is_reordered)
        self._blanks = [""] * (len(columns) if self._is_in_order else self._width + 1)
        self._pick = operator.itemgetter(*(places.get(each.name, -1) for each in columns))

    @property
    def is_whole(self) -> bool:
        """Whether it lacks no column that one of its other headings might be."""
        return len(self.places) > 1 and not (self._missing and self._unknown())

    @property
    def is_reordered(self) -> bool:
        return any(self.places.get(each.name, at) != at for at, each in enumerate(self._columns))

    @property
    def is_all_words(self) -> bool:
        """Whether it could be a header in words that are not known."""
        return all(
            re.match(r"[^\W\d]|\ufffd|$", heading)
            and not any(heading.upper() in each.values for each in self._columns)
            for heading in self.headings
        )

    def check(self, row: list[str], option: str) -> None:
        """Refuse a header that leaves a column of the first row in doubt."""
        for name, heading in self._chosen.items():
            if heading and name not in self.places:
                found = _listed([quoted(each) for each in self.headings])
                raise ValueError(f"{option} names {quoted(heading)}, but the headings are {found}")
            if heading and [*self.places.values()].count(self.places[name]) > 1:
                raise ValueError(f"{option} names {quoted(heading)} twice")
        for name, at in self.places.items():
            same = self.headings if name in self._chosen else self._words
            if same.count(same[at]) > 1:
                raise ValueError(f"{quoted(self.headings[at])} is there twice: rename one")
        if self._missing and (unknown := self._unknown()):
            pairs = ",".join(f"{name}=HEADING" for name in self._missing)
            raise ValueError(
                f"no heading is known for {_listed(self._missing)} among {_listed(unknown)}: "
                + (f"say which with {option} {pairs}" if option else "rename the columns")
            )
        for at in self._skipped:
            value, heading = "".join(row[at : at + 1]), self.headings[at]
            for column in self._columns:
                if value.upper() in column.values and not self._has(column) and heading != "-":
                    pair = f"{option} {column.name}="
                    mend = f"add {pair}{heading} to read it, or {pair} to skip it"
                    raise ValueError(
                        f"{self._label(at)} holds {quoted(value)}, and may be the {column.name}: "
                        + (mend if heading and option else "give it that heading")
                    )

    def check_against(self, own: "Header") -> None:
        """Refuse a list of columns that the file's own header contradicts."""
        names = {at: name for name, at in self.places.items()}
        for name, at in own.places.items():
            if names.get(at, name) != name and own.headings[at].lower() != names[at]:
                raise ValueError(
                    f"column {at + 1} is headed {quoted(own.headings[at])}: if it is the "
                    f"{names[at]}, write --columns {names[at]}={own.headings[at]}"
                )

    def skipped(self, row: list[str]) -> str:
        """The columns that are not read, but for `-` and those with no heading and no cell."""
        unread = (at for at in self._skipped if self.headings[at] != "-")
        return _listed(
            [self._label(at) for at in unread if self.headings[at] or any(row[at : at + 1])]
        )

    def arrange(self, row: list[str]) -> list[str]:
        """A cell for each of the reader's columns, in their order."""
        width = len(row)
        if width > self._width:
            raise ValueError(f"the row has {width} cells, and the header {len(self.headings)}")
        if self._is_in_order:
            return row + self._blanks[width:]
        return [*self._pick(row + self._blanks)]

    def _has(self, column: Column) -> bool:
        return column.name in self.places or column.name in self._chosen

    def _unknown(self) -> list[str]:
        return [self._label(at) for at in self._skipped if self.headings[at] != "-"]

    def _label(self, at: int) -> str:
        return quoted(self.headings[at]) if self.headings[at] else f"column {at + 1}"
