"""A file's own order ids and symbols, and the numbers by which the matcher knows them."""

import itertools
import re
from collections.abc import Callable

from exchange.files.lines import quoted
from exchange_protocol.codes import MAX_SYMBOLS

FIRST_TEXT_ID = 10**19  # a number below this stands for itself
SPARE_IDS = 4096  # of orders that are done, kept until a sweep is worth its time

_AS_FLOAT = re.compile(r"([1-9][0-9]{0,14})[.,]00?")  # as pandas saves a column with gaps
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+")  # by a spreadsheet


def _printed(text: str, what: str) -> str:
    if not text:
        raise ValueError(f"{what} is missing")
    if not text.isprintable() or "\ufffd" in text:
        raise ValueError(f"{what} {quoted(text)} must be printable text, saved as UTF-8")
    return '"' + text.replace('"', '""') + '"' if " " in text else text


class Symbols:
    """Letter case does not matter. `endings` has what ends a line of output about each."""

    def __init__(self) -> None:
        self.endings: dict[int, str] = {}
        self._numbers: dict[str, int] = {}

    def number(self, text: str) -> int:
        number = self._numbers.get(text.upper())
        if number is None:
            number = len(self._numbers)
            if number == MAX_SYMBOLS:
                raise ValueError(f"a file has at most {MAX_SYMBOLS:,} symbols: split it")
            self.endings[number] = f" {_printed(text, 'the symbol')}\n"
            self._numbers[text.upper()] = number
        return number


class OrderIds:
    """`texts` has the id of each number that is not its own, and `symbols` its latest symbol."""

    def __init__(self) -> None:
        self.texts: dict[int, str] = {}
        self.symbols: dict[int, int] = {}
        self._numbers: dict[str, int] = {}
        self._unused = itertools.count(FIRST_TEXT_ID)
        self._most = SPARE_IDS

    def number(self, text: str) -> int:
        if text.isdigit() and text.isascii() and text[0] != "0" and len(text) < 20:
            return int(text)
        number = self._numbers.get(text)
        if number is None:
            if text.endswith("0") and (whole := _AS_FLOAT.fullmatch(text)):
                return int(whole[1])
            if "+" in text and _ROUNDED.fullmatch(text):
                raise ValueError(f"the id {quoted(text)} may have lost digits: write it in full")
            number = self._numbers[text] = next(self._unused)
            self.texts[number] = _printed(text, "the id")
        return number

    def sweep(self, live_ids: Callable[[], set[int]]) -> None:
        """Forget orders that are done, so that memory follows the book and not the file."""
        if max(len(self.texts), len(self.symbols)) > self._most:
            live = live_ids()
            self._numbers = {text: each for text, each in self._numbers.items() if each in live}
            self.texts = {each: text for each, text in self.texts.items() if each in live}
            self.symbols = {each: symbol for each, symbol in self.symbols.items() if each in live}
            self._most = 2 * len(live) + SPARE_IDS
