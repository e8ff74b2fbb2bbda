"""Users' CSV-like files, as editors and spreadsheets really save them, read as a stream.

    columns = [Column("price", "price px", required=True), Column("size", "size qty")]
    table = Table(raw, "orders.csv", columns=columns)
    for cells in table:
        price = table.decimal(cells[0], "the price")

Every fault is a BadInput that names the line. A row is one line: a cell cannot hold a line break.
"""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from decimal import Decimal
from typing import IO

from exchange.files.columns import Column, Header, read_option
from exchange.files.lines import bad_line, quoted, read_lines
from exchange.files.numbers import Numbers
from exchange_protocol.errors import BadInput

LONGEST_TITLE = 20  # lines above the first row, besides comments and empty ones

_DELIMITERS = "\t;|,"  # the comma last, as it may be a decimal mark beside any of the others
_USUAL_MARKS = {",": ".", ";": ","}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)  # Excel's
_NUMBER = re.compile(r"[$€£¥]?[+-]?\d+([.,]\d+)?([eE][+-]\d+)?")
_QUOTED = re.compile(r'"[^"]*"')
_MARK = re.compile(r"//|#(?!N/A|NAME\?|[A-Z/0]+!)")  # #VALUE! and its kin are a spreadsheet's cells
_COMMENT = re.compile(rf'"[^"]*"|(?P<comment>(?:^|(?<=[\s,;|]))(?:{_MARK.pattern}).*)')
_SPACED = re.compile(r'\s*"?\w+"?\s+[^\s,;|]')
_WORDS = re.compile(r'"([^"]*)"|(\S+)')
_PADDING = re.compile(r"\s*([,;|])\s*")
_LEAD_IN = re.compile(r"^\s*(#+|//)\s*(\w[\w ]*:)?")  # as in `# Format: side,price`


def _delimiter_of(line: str) -> str:
    bare = _PADDING.sub(r"\1", _QUOTED.sub("x", line).strip())
    inner = bare.rstrip(_DELIMITERS)
    return next((each for text in (inner, bare) for each in _DELIMITERS if each in text), "")


def _words(line: str) -> list[str]:
    words = [inner or bare for inner, bare in _WORDS.findall(line.strip().rstrip(",;"))]
    return words[0].split() if len(words) == 1 else words  # a spreadsheet quoted the whole line


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = _words(line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


class Table:
    """Yields each row as a list of trimmed cells.

    Below a header, a row has a cell for each of `columns`, in their order, and `named` has the
    names of those that the header has. With no header it is as the file has it, less empty cells at
    its end. So is a row of one or two cells that starts with one of the `short` words.
    `given` is the text of the command's `option` that names columns, if it has such an option.

    Every line below a header is a row. With no header, the first row is the first line that has a
    number for a cell, or whose cells `is_row` accepts, so a mistyped one is not passed over.
    `warn` is told of skipped columns, and of a title that no header follows, which might be a bad
    row. `before_read` is called whenever the rows that have arrived are used up, and reading more
    may block. With `spaced`, spaces may part cells too.
    """

    def __init__(
        self,
        raw: IO[bytes],
        name: str,
        *,
        columns: Sequence[Column] = (),
        given: str = "",
        option: str = "--columns",
        short: Collection[str] = (),
        is_row: Callable[[list[str]], bool] = lambda cells: False,
        before_read: Callable[[], None] = lambda: None,
        warn: Callable[[str], None] = lambda message: None,
        spaced: bool = False,
    ) -> None:
        self.name = name
        self.line = 0  # of the latest row
        self.named: Collection[str] = ()  # known once the first row is
        self.titles: list[tuple[int, list[str]]] = []  # above that row: each one's line and cells
        self.numbers = Numbers()
        self._raw = raw
        self._columns = columns
        self._listed, self._chosen = read_option(given, columns)
        self._option = option
        self._short = short
        self._is_row = is_row
        self._before_read = before_read
        self._warn = warn
        self._spaced = spaced
        self._delimiter = ""
        self._started = False
        self._header: Header | None = None
        self._header_line = 0
        self._header_delimiter = ""
        self._repeated: list[str] = []  # the header's cells, which come again if files were joined
        self._doubtful: tuple[int, Header] | None = None  # the title that is most like a header
        self._commented: tuple[int, Header] | None = None

    def __iter__(self) -> Iterator[list[str]]:
        for lines in read_lines(self._raw, self.name):
            delimiter = self._delimiter if self._is_plain(lines) else ""
            for self.line, line in enumerate(lines, self.line + 1):  # noqa: B020
                if not delimiter:
                    if not (cells := self._row(line)):
                        continue
                elif line := line.rstrip(delimiter):
                    cells = line.split(delimiter)
                else:
                    continue
                if self._header and (len(cells) > 2 or cells[0].upper() not in self._short):
                    try:
                        cells = self._header.arrange(cells)
                    except ValueError as cause:
                        raise self.error(str(cause)) from None
                yield cells
            self._before_read()
        if self.titles and not self._started:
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
        if not self._started or self._spaced or self._delimiter in " ":
            return False
        text = "".join(lines).replace(self._delimiter, "")
        if self._repeated and "".join(self._repeated) in text:
            return False
        if " " in text:  # as between a date and its time, which needs no trimming
            cells = self._delimiter.join(["", *lines, ""])
            if f" {self._delimiter}" in cells or f"{self._delimiter} " in cells:
                return False
        return text.isascii() and not any(each in text for each in (*'"#\t\v\f', "//"))

    def _row(self, whole: str) -> list[str]:
        if not self._started and (declared := _DECLARATION.fullmatch(whole.lstrip())):
            self._use(declared[1])
            return []
        line = whole
        if "#" in line or "//" in line:
            line = _COMMENT.sub(lambda found: "" if found["comment"] else found[0], line)
        delimiter = self._delimiter or self._guess_delimiter(line)
        if self._spaced and _SPACED.match(line) and "\t\t" not in line:  # tabs around an empty cell
            delimiter, cells = "", _split(line, " ")
        else:
            cells = _split(line, delimiter or "\t")
        if cells and _MARK.match(cells[0]):  # a spreadsheet may quote a comment
            cells = []
        if cells and cells == self._repeated:
            return []
        if not self._started:
            if not self._is_first_row(cells, whole):
                return []
            self._start(cells)
        if delimiter and not self._delimiter and len(cells) > 1:
            self._use(delimiter)
        if cells and line.count('"') % 2:
            raise self.error("a quote is not closed")
        return cells

    def _guess_delimiter(self, line: str) -> str:
        if self._header_delimiter and self._header_delimiter in line:
            return self._header_delimiter
        return _delimiter_of(line) or (" " if self._listed and not self._spaced else "")

    def _use(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self.numbers.usual = _USUAL_MARKS.get(delimiter, "")

    def _is_first_row(self, cells: list[str], whole: str) -> bool:
        """Whether a line is one, and not a comment, a title or the header."""
        if self._header or not whole.strip():
            return bool(cells)
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        is_row = bool(cells) and (numbers >= (2 if self._spaced else 1) or self._is_row(cells))
        if self._columns and self._is_header(cells, whole, is_row):
            self._repeated, self.titles = cells, []
            return False
        if cells and not is_row:
            self.titles.append((self.line, cells))
            self._repeated = self._repeated or (cells if len(cells) > 2 else [])
            if len(self.titles) > LONGEST_TITLE:
                raise self._no_rows()
        return is_row

    def _is_header(self, cells: list[str], whole: str, is_row: bool) -> bool:
        """Whether a line surely is. If it only might be, that is settled by the first row."""
        delimiter = self._delimiter or _delimiter_of(whole)
        # A heading may hold a #, as in `Order #`, and a whole header may be a comment.
        uncut = _split(_LEAD_IN.sub("", whole), delimiter or (" " if self._spaced else "\t"))
        headers = (Header(each, self._columns, self._chosen) for each in (cells, uncut))
        header = max(headers, key=lambda each: len(each.places))
        known = len(header.places)
        if not cells:
            if header.is_whole and known > 2 and header.is_reordered:
                self._commented = self.line, header
            return False
        might_be = not is_row and (known > 1 or header.is_all_words)
        if header.is_whole or (might_be and len(header.headings) == len(self._listed)):
            if is_row and header.headings is not cells:  # a row, with headings in its comment
                return False
            self._header_line, self._header, self._header_delimiter = self.line, header, delimiter
            return True
        best = len(self._doubtful[1].places) if self._doubtful else 0
        is_table = delimiter and len(uncut) == len(cells) > 2
        is_known = known >= max(best, 2) and (delimiter or len(cells) > 3)  # a title is words too
        if might_be and (is_known or (best < 2 and is_table)):
            self._doubtful = self.line, header
        return False

    def _start(self, row: list[str]) -> None:
        self._started = True
        if not self._header and self._doubtful:
            line, header = self._doubtful
            is_as_wide = len(header.headings) >= max(len(row) - 1, 4)
            if len(header.places) > 1 or is_as_wide or self._chosen:
                self._header_line, self._header = line, header
        if not self._header and self._commented and len(self._commented[1].headings) >= len(row):
            self._header_line, self._header = self._commented
            self._note(self._header_line, "this comment is taken for the header")
        if self._chosen and not self._header:
            raise self.error(
                f"there is no header above this row, so give {self._option} every column's name, "
                "in the file's order and with no ="
            )
        own = self._header
        if self._listed:
            self._header = Header(self._listed, self._columns, {})
        if self._header:
            self._check(self._header, own, row)
            self.named = self._header.places.keys()
        for line, title in self.titles:
            if line != self._header_line:
                self._note(line, f"{quoted(' '.join(title))} is taken for a title, and skipped")

    def _check(self, header: Header, own: Header | None, row: list[str]) -> None:
        try:
            header.check(row, "" if self._listed else self._option)
            if own and self._listed:
                header.check_against(own)
        except ValueError as cause:
            if self._listed:
                raise BadInput(f"{self._option}: {cause}") from None
            raise bad_line(self.name, self._header_line, str(cause)) from None
        if (skipped := header.skipped(row)) and self._listed:  # one may be mistyped
            self._warn(f"{self._option}: skipping {skipped}")
        elif skipped:
            self._note(self._header_line, f"skipping {skipped}")

    def _note(self, line: int, text: str) -> None:
        self._warn(str(bad_line(self.name, line, text)))

    def _no_rows(self) -> BadInput:
        line, cells = self.titles[0]
        spaces = f", or spaces if {self._option} lists them" if self._option else ""
        hint = "" if self._spaced else f" (cells go between commas, semicolons or tabs{spaces})"
        cause = f"{quoted(' '.join(cells))} is not a row, and none follows{hint}"
        return bad_line(self.name, line, cause)
