"""The headings and the words of order files, and what a row's words mean together."""

import re
from typing import TypeAlias

from exchange.book import cells
from exchange.files.columns import Column
from exchange.files.lines import quoted
from exchange_protocol.codes import Kind, Side, TimeInForce
from exchange_protocol.errors import BadInput

COMMANDS = ["LIMIT", "MARKET", "IOC", "FOK", "CANCEL", "MODIFY", "PRINT"]

# Plain numbers, as reading an enum's member would be a large share of a row's time.
NEW, CANCEL, MODIFY, PRINT = int(Kind.NEW), int(Kind.CANCEL), int(Kind.MODIFY), 0


def _spellings(*groups: str) -> dict[str, str]:
    return {word: group.split()[0] for group in groups for word in group.split()}


_ACTIONS = _spellings(
    "NEW N ADD A PLACE INSERT SUBMIT CREATE NEWORDER ADDORDER",
    "CANCEL C X CXL DELETE REMOVE CANCELORDER",
    "MODIFY AMEND REPLACE UPDATE MODIFYORDER",
    "PRINT",
)
_TIFS = _spellings(
    "GTC DAY GFD GOODTILLCANCEL GOODFORDAY",
    "IOC FAK IMMEDIATEORCANCEL FILLANDKILL",
    "FOK FILLORKILL",
)
_TYPES = _spellings("LIMIT L LMT LIMITORDER", "MARKET MKT MARKETORDER")
_CODED_SIDES = {"1": int(Side.BUY), "2": int(Side.SELL), "-1": int(Side.SELL)}  # FIX's, LOBSTER's

COLUMNS = [
    Column("type", "ordertype ordtype type kind", values=["LIMIT", "MARKET", "LMT", "MKT"]),
    cells.SIDE._replace(required=False),  # the type or the action may give it
    cells.PRICE,
    cells.QUANTITY,
    cells.ORDER,
    Column("action", f"{cells.ACTIONS} type kind", values=["NEW", "ADD", "CANCEL", "MODIFY"]),
    Column(
        "symbol",
        "symbol ticker sym instrument security stock product pair asset contract market "
        "symbolid instrumentid securityid productid stocksymbol",
    ),
    Column("tif", "tif timeinforce", values=["IOC", "FOK", "GTC"]),
]


# The kind; the type, LIMIT, MARKET, IOC, FOK or none; the time in force; and the side, if given.
# A named tuple would be slower to unpack.
Meaning: TypeAlias = tuple[int, str, int, int | None]


class Words:
    """Reads the words of one file. `sides` is the text of `--sides`."""

    def __init__(self, sides: str) -> None:
        own = [word.strip().upper() for word in sides.split(",")] if sides else []
        if own and not (len(own) == len(set(own)) == 2 and all(own)):
            raise BadInput(f"--sides takes a word for buy and one for sell, as 0,1, not {sides!r}")
        self._own_sides = {word: side for side, word in enumerate(own)}
        self._letter_m = ""

    def plain(self, word: str, side: str, action: str, tif: str) -> Meaning:
        """With no header, another project's words would suggest another order of columns."""
        if word.upper() not in COMMANDS:
            raise cells.unknown_command(word, COMMANDS)
        if side and not self._own_sides and word.upper() in _TYPES | _TIFS:
            cells.read_side(side)
        return self.named(word, side, action, tif)

    def typed(self, word: str, side: str, action: str, tif: str) -> Meaning:
        """Below a header with a type or an action."""
        if not (word or action):
            raise ValueError("the row has no type and no action: write LIMIT for a limit order")
        return self.named(word, side, action, tif)

    def named(self, word: str, side: str, action: str, tif: str) -> Meaning:
        found: dict[str, str] = {}
        for cell, is_action in ((action, True), (word, False)):
            if not cell:
                continue
            key = re.sub(r"[ _-]", "", cell.upper())
            self._letter_m = {"L": "MARKET", "A": "MODIFY", "N": "MODIFY"}.get(key, self._letter_m)
            if key == "M":
                key = "MODIFY" if is_action else self._m(bool(action))
            if not side and key in (self._own_sides or cells.SIDES) and key not in _ACTIONS:
                side = cell
            elif not any(
                self._note(found, what, known.get(key))
                for what, known in (("action", _ACTIONS), ("type", _TYPES), ("tif", _TIFS))
            ):
                raise cells.unknown_command(cell, ["NEW", *COMMANDS])
        order_type = found.get("type") or (found["tif"] if found.get("tif", "GTC") != "GTC" else "")
        key = re.sub(r"[ _-]", "", tif.upper())
        if tif and not self._note(found, "tif", _TIFS.get(key)):
            raise ValueError(f"the time in force must be GTC, DAY, IOC or FOK, not {quoted(tif)}")
        kind = {"CANCEL": CANCEL, "MODIFY": MODIFY, "PRINT": PRINT}.get(
            found.get("action", ""), NEW
        )
        return (
            kind,
            order_type,
            int(TimeInForce[found.get("tif", "GTC")]),
            self._side(side) if kind == NEW or (side and kind == MODIFY) else None,
        )

    def _m(self, has_action: bool) -> str:
        """M in the type column is read by the letters of the rows above."""
        if not (has_action or self._letter_m):
            raise ValueError("'M' can be read in two ways: write MARKET or MODIFY")
        return "MARKET" if has_action else self._letter_m

    def _note(self, found: dict[str, str], what: str, word: str | None) -> bool:
        if word and found.setdefault(what, word) != word:
            raise ValueError(f"the row says both {found[what]} and {word}")
        return bool(word)

    def _side(self, cell: str) -> int:
        sides = self._own_sides or cells.SIDES | _CODED_SIDES
        if not cell:
            raise ValueError("the side is missing: write BUY or SELL, or see --columns")
        if cell.upper() not in sides:
            words = " or ".join(self._own_sides or ["BUY", "SELL"])
            raise ValueError(f"the side must be {words}, not {quoted(cell)} (see --sides)")
        return sides[cell.upper()]
