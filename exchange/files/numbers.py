"""Numbers as people and spreadsheets write them. What could be read in two ways is refused."""

import re
from decimal import Decimal

from exchange.files.lines import quoted

_PLAIN = re.compile(r"(?=[.,]?\d)\d*(?:(?P<mark>[.,])\d*)?(?P<power>[eE][+-]?\d{1,2})?", re.ASCII)
_GROUPED = re.compile(
    r"[1-9]\d{0,2}(?P<gap>[.,' \xa0\u2009\u202f\u2019])\d{3}(?:(?P=gap)\d{3})*"
    r"(?:(?!(?P=gap))(?P<mark>[.,])\d*)?",
    re.ASCII,
)
LONGEST_NUMBER = 40  # characters
_CURRENCIES = "$€£¥ \xa0"


class NotWhole(ValueError):
    """A number is a fraction, where a whole one is needed."""


class Numbers:
    """Reads the numbers of one file. Its methods raise ValueError with the cause.

    `1,234` and `1.234` are read by the decimal mark that the file's other numbers have shown.
    Before any has, a fraction may use the `usual` mark, and the rest is refused.
    """

    def __init__(self, usual: str = ".") -> None:
        self.usual = usual
        self._marks: set[str] = set()

    def decimal(self, text: str, what: str) -> Decimal:
        return self._read(text.strip(_CURRENCIES) or text, what, whole=False)

    def integer(self, text: str, what: str) -> int:
        if text.isascii() and text.isdigit() and len(text) <= LONGEST_NUMBER:
            return int(text)
        number = self._read(text, what, whole=True)
        if number != int(number):
            raise NotWhole(f"{what} {quoted(text)} is not a whole number")
        return int(number)

    def _read(self, text: str, what: str, whole: bool) -> Decimal:
        if not text:
            raise ValueError(f"{what} is missing")
        sign = "-" if text[0] in "-\u2212" else ""
        digits = text[1:] if sign or text[0] == "+" else text
        plain, grouped = _PLAIN.fullmatch(digits), _GROUPED.fullmatch(digits)
        if plain and grouped:
            mark = plain["mark"]
            if len(self._marks) == 1:
                plain, grouped = (plain, None) if mark in self._marks else (None, grouped)
            elif mark == self.usual and not whole and not self._marks:
                grouped = None
                self._marks.add(mark)
            else:
                either = f"{text.replace(mark, '')} or {text}0"
                raise ValueError(f"{what} {quoted(text)} can be read in two ways: write {either}")
        elif (only := plain or grouped) and only["mark"]:
            self._marks.add(only["mark"])
        if not (plain or grouped) or len(text) > LONGEST_NUMBER:
            raise ValueError(f"{what} {quoted(text)} is not a number")
        if grouped:
            digits = digits.replace(grouped["gap"], "")
        number = Decimal(sign + digits.replace(",", "."))
        is_float = whole and plain and plain["power"]
        if is_float and (int(number.as_tuple().exponent) > 0 or abs(number) > 2**53):
            raise ValueError(f"{what} {quoted(text)} may have lost digits: write it in full")
        return number
