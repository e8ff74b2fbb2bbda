"""Users' CSV-like files, as editors and spreadsheets really save them, read as a stream.

    table = Table(raw, "orders.csv")
    for cells in table:
        quantity = table.integer(cells[0], "the quantity")

Every fault is a BadInput that names the line. A row is one line: a cell cannot hold a line break.
"""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from decimal import Decimal
from typing import IO

from exchange.files.lines import bad_line, quoted, read_lines
from exchange.files.numbers import Numbers
from exchange_protocol.errors import BadInput

LONGEST_TITLE = 20  # lines above the first row, besides comments and empty ones

_DELIMITERS = "\t;|,"  # the comma last, as it may be a decimal mark beside any of the others
_USUAL_MARKS = {",": ".", ";": ","}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)  # Excel's
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")
_QUOTED = re.compile(r'"[^"]*"')
_MARK = re.compile(r"//|#(?!N/A|NAME\?|[A-Z/0]+!)")  # #VALUE! and its kin are a spreadsheet's cells
_COMMENT = re.compile(rf'"[^"]*"|(?P<comment>(?:^|(?<=[\s,;|]))(?:{_MARK.pattern}).*)')
_SPACED = re.compile(r'\s*"?\w+"?\s+[^\s,;|]')
_WORDS = re.compile(r'"([^"]*)"|(\S+)')
_PADDING = re.compile(r"\s*([,;|])\s*")


def _delimiter_of(line: str) -> str:
    bare = _PADDING.sub(r"\1", _QUOTED.sub("x", line).strip())
    inner = bare.rstrip(_DELIMITERS)
    return next((each for text in (inner, bare) for each in _DELIMITERS if each in text), "")


def _words(line: str) -> list[str]:
    words = [inner or bare for inner, bare in _WORDS.findall(line.strip().rstrip(",;"))]
    return words[0].split() if len(words) == 1 else words  # a spreadsheet quoted the whole line


def _word(heading: str) -> str:
    """`Order ID`, `order_id` and `Price ($)` as `orderid` and `price`."""
    return re.sub(r"\(.*\)|[\W_]", "", heading.lower())


class Table:
    """Yields each row as a list of trimmed cells, with no empty cells at its end.

    Lines above the first row are a title or a header. The first row is the first line that has a
    number for a cell, or whose cells `is_row` accepts, so a mistyped one is not passed over.
    `columns` gives the headings that each column may have, in lower case and without spaces: if a
    header has them in another order, rows are put in this one. `before_read` is called whenever the
    rows that have arrived are used up, and reading more may block. `warn` is told of a title that
    no known header follows, which might be a bad row. With `spaced`, spaces may part cells too.
    """

    def __init__(
        self,
        raw: IO[bytes],
        name: str,
        *,
        columns: Sequence[Collection[str]] = (),
        is_row: Callable[[list[str]], bool] = lambda cells: False,
        before_read: Callable[[], None] = lambda: None,
        warn: Callable[[str], None] = lambda message: None,
        spaced: bool = False,
    ) -> None:
        self.name = name
        self.line = 0  # of the latest row
        self._raw = raw
        self._columns = {word: at for at, words in enumerate(columns) for word in words}
        self._is_row = is_row
        self._before_read = before_read
        self._warn = warn
        self._spaced = spaced
        self.numbers = Numbers()
        self._delimiter = ""
        self._started = False
        self._titles: list[tuple[int, list[str]]] = []
        self._header: list[str] = []
        self._places: list[int | None] = []  # for each column of the file, if they are to move

    def __iter__(self) -> Iterator[list[str]]:
        for lines in read_lines(self._raw, self.name):
            delimiter = self._delimiter if self._is_plain(lines) else ""
            for self.line, line in enumerate(lines, self.line + 1):  # noqa: B020
                if delimiter:
                    if line := line.rstrip(delimiter):
                        yield line.split(delimiter)
                elif cells := self._row(line):
                    yield cells
            self._before_read()
        if self._titles and not self._started:
            raise self._no_rows()

    def error(self, cause: str) -> BadInput:
        """The error to raise for the latest row."""
        return bad_line(self.name, self.line, cause)

    def integer(self, cell: str, what: str) -> int:
        try:
            return self.numbers.integer(cell, what)
        except ValueError as cause:
            raise self.error(str(cause)) from None

    def decimal(self, cell: str, what: str) -> Decimal:
        try:
            return self.numbers.decimal(cell, what)
        except ValueError as cause:
            raise self.error(str(cause)) from None

    def _is_plain(self, lines: list[str]) -> bool:
        """Whether splitting is all that these lines need, which is several times quicker."""
        if not self._started or self._places or self._spaced:
            return False
        text = "".join(lines).replace(self._delimiter, "")
        if self._header and "".join(self._header) in text:
            return False
        return text.isascii() and not any(each in text for each in '"#/ \t\v\f')

    def _row(self, line: str) -> list[str]:
        if not self._started and (declared := _DECLARATION.fullmatch(line.lstrip())):
            self._use(declared[1])
            return []
        if "#" in line or "//" in line:
            line = _COMMENT.sub(lambda found: "" if found["comment"] else found[0], line)
        delimiter = self._delimiter or _delimiter_of(line)
        if self._spaced and _SPACED.match(line) and "\t\t" not in line:  # tabs around an empty cell
            delimiter, cells = "", _words(line)
        else:
            cells = self._split(line, delimiter or "\t")
        while cells and not cells[-1]:
            cells.pop()
        if not cells or _MARK.match(cells[0]):  # a spreadsheet may quote a comment
            return []
        if not self._started:
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            if numbers < (2 if self._spaced else 1) and not self._is_row(cells):
                self._note_title(cells)
                return []
            self._started = True
            for number, title in self._titles:
                cause = f"{quoted(' '.join(title))} is taken for a title, and skipped"
                self._warn(str(bad_line(self.name, number, cause)))
        if delimiter and not self._delimiter and len(cells) > 1:
            self._use(delimiter)
        if cells == self._header:  # files were joined
            return []
        if line.count('"') % 2:
            raise self.error("a quote is not closed")
        return self._moved(cells) if self._places and len(cells) > 1 else cells

    def _use(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self.numbers.usual = _USUAL_MARKS.get(delimiter, "")

    def _split(self, line: str, delimiter: str) -> list[str]:
        if '"' in line:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(delimiter)
        return [cell.strip() for cell in cells]

    def _note_title(self, cells: list[str]) -> None:
        self._titles.append((self.line, cells))
        if len(self._titles) > LONGEST_TITLE:
            raise self._no_rows()
        places = [self._columns.get(_word(cell)) for cell in cells]
        known = [place for place in places if place is not None]
        if len(known) < 2:
            self._header = self._header or (cells if len(cells) > 2 else [])
            return
        self._header, self._places, self._titles = cells, [], []
        if all(place in (None, at) for at, place in enumerate(places)):
            return
        for cell, place in zip(cells, places, strict=True):
            if cell and (place is None or known.count(place) > 1):
                cause = "is not known" if place is None else "is there twice"
                raise self.error(f"the columns are in another order, and {quoted(cell)} {cause}")
        self._places = places

    def _moved(self, cells: list[str]) -> list[str]:
        if len(cells) > len(self._places):
            raise self.error(f"the row has {len(cells)} cells, and the header {len(self._places)}")
        found = {
            at: cell
            for at, cell in zip(self._places, cells, strict=False)
            if at is not None and cell
        }
        return [found.get(at, "") for at in range(max(found, default=-1) + 1)]

    def _no_rows(self) -> BadInput:
        line, cells = self._titles[0]
        hint = "" if self._spaced else " (cells go between commas, semicolons or tabs)"
        cause = f"{quoted(' '.join(cells))} is not a row, and none follows{hint}"
        return bad_line(self.name, line, cause)
