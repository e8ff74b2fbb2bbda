"""What each version of FIX defines, and the checks that strict mode makes with it.

A version's file lists all its tags and message types. For the types that the venue takes it also
has their layouts, and the formats and values of their fields. In a layout `11!` is required, a word
is a component, and `146 ( 55 65 )` is a repeating group.
"""

import functools
import itertools
import re
import tomllib
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

from exchange.bridges.fix.messages import DECIMAL, LENGTH_TAGS, WHOLE, Invalid, Message
from exchange.bridges.fix.tags import Fault, MsgType, Tag

FOLDER = Path(__file__).with_name("dictionaries")

_DAY = "(0[1-9]|[12][0-9]|3[01])"
_MONTH = "[0-9]{4}(0[1-9]|1[0-2])"
_MINUTE = "([01][0-9]|2[0-3]):[0-5][0-9]"
_TIME = rf"{_MINUTE}:([0-5][0-9]|60)(\.([0-9]{{3}}){{1,4}})?"
_SHAPES = {
    "INT": (WHOLE.pattern, "a whole number"),
    "LENGTH NUMINGROUP SEQNUM DAYOFMONTH": ("[0-9]{1,18}", "a whole number with no sign"),
    "FLOAT QTY PRICE PRICEOFFSET AMT PERCENTAGE": (DECIMAL.pattern, "a plain number"),
    "CHAR": (".", "one character"),
    "BOOLEAN": ("[YN]", "Y or N"),
    "UTCTIMESTAMP": (f"{_MONTH}{_DAY}-{_TIME}", "a UTC time, as YYYYMMDD-HH:MM:SS.sss"),
    "UTCTIMEONLY": (_TIME, "a UTC time, as HH:MM:SS.sss"),
    "TZTIMEONLY": (f"({_MINUTE}|{_TIME})(Z|[+-][0-9]{{2}}(:[0-9]{{2}})?)?", "a time, as HH:MMZ"),
    "LOCALMKTDATE UTCDATE UTCDATEONLY": (_MONTH + _DAY, "a date, as YYYYMMDD"),
    "MONTHYEAR": (f"{_MONTH}({_DAY}|w[1-5])?", "a month, as YYYYMM"),
    "MULTIPLEVALUESTRING MULTIPLESTRINGVALUE MULTIPLECHARVALUE": (
        "[^ ]+( [^ ]+)*",
        "values with one space between them",
    ),
}
FORMATS = {name: shape for names, shape in _SHAPES.items() for name in names.split()}

# The venue takes these in every version, as a counterparty's own dictionary would add them.
_ADDED: dict[str, list[Tag]] = {
    MsgType.Logon: [Tag.Username, Tag.Password, Tag.CancelOnDisconnect],
    MsgType.NewOrderSingle: [Tag.SelfMatchPreventionInstruction],
    MsgType.OrderCancelReplaceRequest: [Tag.SelfMatchPreventionInstruction],
}


class _Member(NamedTuple):
    is_required: bool = False
    group: "_Layout | None" = None


_Layout: TypeAlias = dict[int, _Member]
_Unread: TypeAlias = deque[tuple[int, str]]


def _within(layout: _Layout) -> Iterator[int]:
    for tag, member in layout.items():
        yield tag
        yield from _within(member.group or {})


class Dictionary:
    def __init__(self, version: str) -> None:
        facts = tomllib.loads((FOLDER / f"{version}.toml").read_text())
        spans = (span.split("-") for span in facts["tags"].split())
        self.tags = {tag for span in spans for tag in range(int(span[0]), int(span[-1]) + 1)}
        self.types = set(facts["types"].split())
        self._version = version
        self._components: dict[str, str] = facts["components"]
        self._formats = {
            int(tag): name for name, tags in facts["formats"].items() for tag in tags.split()
        }
        self._values = {int(tag): set(values.split()) for tag, values in facts["values"].items()}
        header, trailer = self._parse(facts["header"]), self._parse(facts["trailer"])
        del trailer[Tag.CheckSum]  # the framer has dealt with it
        self._sections = dict.fromkeys(_within(header), -1) | dict.fromkeys(trailer, 1)
        self._envelope = header | trailer
        self._layouts = {
            kind: self._envelope | self._parse(" ".join([body, *map(str, _ADDED.get(kind, []))]))
            for kind, body in facts["messages"].items()
        }
        self._members = {kind: set(_within(layout)) for kind, layout in self._layouts.items()}

    def validate(self, message: Message) -> None:
        """Raises `Invalid`. Of a type that the venue does not take, only the envelope is read."""
        fields, layout = deque(message.fields), self._layouts.get(message.type)
        section = -1  # the header, then 0 for the body and 1 for the trailer
        for tag, _ in fields:
            if layout and tag not in self._members[message.type]:
                if tag not in self.tags:
                    raise Invalid(Fault.INVALID_TAG, tag, f"is not defined in {self._version}")
                raise Invalid(Fault.FOREIGN_TAG, tag, f"does not belong to type {message.type}")
            if section > (section := self._sections.get(tag, 0)):
                raise Invalid(Fault.OUT_OF_ORDER, tag, "is out of place: header, body, trailer")
        if not layout:
            fields = deque(each for each in fields if each[0] in self._sections)
            layout = self._envelope
        self._require(layout, {tag for tag, _ in fields})
        for (before, _), (tag, _) in itertools.pairwise(fields):
            if LENGTH_TAGS.get(tag, before) != before:
                raise Invalid(Fault.MISSING, LENGTH_TAGS[tag], f"must come just before tag {tag}")
        seen = set()
        while fields:
            if (tag := fields[0][0]) in seen:
                raise Invalid(Fault.REPEATED, tag, "appears more than once")
            if tag not in layout:
                raise Invalid(Fault.FOREIGN_TAG, tag, "is outside its repeating group")
            seen.add(tag)
            self._take(layout, fields)

    def _take(self, layout: _Layout, fields: _Unread) -> None:
        """Check and remove one field, with the entries that it counts."""
        tag, value = fields.popleft()
        self._check_value(tag, value)
        if group := layout[tag].group:
            entries = 0
            while fields and fields[0][0] in group:
                self._take_entry(group, fields)
                entries += 1
            if (value.lstrip("0") or "0") != str(entries):
                raise Invalid(Fault.GROUP_COUNT, tag, f"is {value}, but {entries} follow")

    def _take_entry(self, group: _Layout, fields: _Unread) -> None:
        order = list(group)
        seen: list[int] = []
        while fields and (tag := fields[0][0]) in group and not (seen and tag == order[0]):
            if order.index(tag) <= order.index(seen[-1]) if seen else tag != order[0]:
                raise Invalid(Fault.GROUP_ORDER, tag, "is out of order in its repeating group")
            seen.append(tag)
            self._take(group, fields)
        self._require(group, set(seen))

    @staticmethod
    def _require(layout: _Layout, present: set[int]) -> None:
        for tag, member in layout.items():
            if member.is_required and tag not in present:
                raise Invalid(Fault.MISSING, tag, "is missing")

    def _check_value(self, tag: int, value: str) -> None:
        name = self._formats.get(tag, "")
        if name and not re.fullmatch(FORMATS[name][0], value):
            raise Invalid(Fault.BAD_FORMAT, tag, f"must be {FORMATS[name][1]}")
        given = value.split() if name.startswith("MULTIPLE") else [value]
        if tag in self._values and not self._values[tag].issuperset(given):
            raise Invalid(Fault.OUT_OF_RANGE, tag, f"cannot be {value!a} in {self._version}")

    def _parse(self, text: str, is_required: bool = True) -> _Layout:
        open_groups: list[_Layout] = [{}]
        for word in text.split():
            layout, name = open_groups[-1], word.rstrip("!")
            must = word != name and (is_required or len(open_groups) > 1)
            if word == "(":
                open_groups.append({})
                count = next(reversed(layout))
                layout[count] = layout[count]._replace(group=open_groups[-1])
            elif word == ")":
                open_groups.pop()
            elif name.isdigit():
                layout[int(name)] = _Member(must)
            else:
                layout |= self._parse(self._components[name], must)
        return open_groups[0]


dictionary = functools.cache(Dictionary)
