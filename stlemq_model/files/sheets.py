"""Tables as people save them: which sheet, which delimiter, and which row is the header."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from statistics import median
from typing import Any, NamedTuple

from stlemq_model.core.errors import InputError

from .rows import HEADER_WITHIN, MEGABYTES, MOST_ROWS, NumberedRow, csv_rows, too_many_rows
from .text import FileName, decode, read_bytes
from .workbooks import Merge, Workbook

NO_HEADING = (
    "has a value in a column without a heading; "
    "is there a decimal comma, or a comma in unquoted text?"
)
_SAMPLE = 250  # rows
_VALUE = re.compile(r"[-+.,]?\d[-+\d.,:/ TZeE]*([AP]M)?")  # a number, a date or a time

Known = Callable[[str], bool]


class Dialect(NamedTuple):
    """What a user may have to tell us about a file."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Sheet:
    """A table. Its rows are not blank, and are at least as long as the header."""

    path: FileName
    header: list[str]
    header_number: int
    sample: list[NumberedRow]  # the first rows
    rows: Iterator[NumberedRow]  # all rows, read as they are asked for, and only once
    delimiter: str  # "" in a workbook
    name: str | None  # in a workbook
    other_sheets: list[str]
    notes: list[str]  # what was skipped or guessed
    merges: list[Merge]  # their cells have the merged value in each row
    counts_from_1904: bool  # a workbook's dates that are bare numbers; usually from 1900

    def place(self, number: int, column: int) -> str:
        return f"{self.path}, row {number}, column {self.header[column]!r}"

    def contents(self) -> str:
        """The end of a message about a missing column: all that the user can choose from."""
        headings = quoted([heading for heading in self.header if heading])
        where = f"row {self.header_number}" + (f" of sheet {self.name!r}" if self.name else "")
        text = f"The headings in {where} are {headings}."
        if self.other_sheets:
            text += f" --sheet names one of the other sheets: {quoted(self.other_sheets)}."
        return text


class _Likeness(NamedTuple):
    """How much a row is like a header. Earlier fields count first."""

    certain: bool  # plausible, and with a heading that we know
    plausible: bool  # wider than a title, and without numbers or dates
    known: int
    words: int
    cells: int


class _Start(NamedTuple):
    """A table of which the first rows have been read."""

    first: list[NumberedRow]
    rest: Iterator[NumberedRow]
    header_at: int
    likeness: _Likeness


def quoted(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def plain_name(heading: str) -> str:
    """A heading without its case, spacing, punctuation or bracketed unit."""
    folded = unicodedata.normalize("NFKC", heading).casefold()
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*?[)\]]", "", folded))


def read_sheet(path: FileName, known: Known, dialect: Dialect, needed: int = 1) -> Sheet:
    """Open a table. Its header is the early row with the most `known` headings.

    Of a workbook's sheets it takes the first with as many of them as are `needed`, and tries the
    hidden sheets last.
    """
    data = read_bytes(path, MEGABYTES)
    notes: list[str] = []
    delimiter, name, others = "", None, []
    merges, from_1904 = [], False
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel file; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        book = Workbook(data, path)
        name, start = _choose_sheet(book, known, dialect.sheet, needed)
        others = [other for other in book.names if other != name]
        notes += _workbook_notes(book, name, path, chosen=dialect.sheet is not None)
        merges, from_1904 = book.scan(name).merges, book.counts_from_1904
    else:
        text = decode(data, path, dialect.encoding)
        if text.line_ends > MOST_ROWS + HEADER_WITHIN:
            raise too_many_rows(path)
        if text.guessed:
            notes.append(f"{path} is not UTF-8 and was read as cp1252; --encoding names another.")
        # A tab wins a tie, and leaves a lone column whole.
        delimiter = max(
            "\t;,|", key=lambda mark: _start(csv_rows(text.lines(), mark, None), known).likeness
        )
        start = _start(csv_rows(text.lines(), delimiter, path), known)

    if not start.first:
        raise InputError(f"{path}: the file is empty")
    number, cells = start.first[start.header_at]
    header = [str(cell) for cell in cells]
    if start.header_at:
        notes.append(f"{path}: row {number} is the header; the rows above it were skipped.")
    body = _padded(chain(start.first[start.header_at + 1 :], start.rest), len(header), path)
    if not (sample := list(islice(body, _SAMPLE))):
        raise InputError(f"{path}: there are no rows below the header in row {number}")
    rows = chain(sample, body)
    return Sheet(
        path, header, number, sample, rows, delimiter, name, others, notes, merges, from_1904
    )


def _workbook_notes(book: Workbook, name: str, path: FileName, chosen: bool) -> list[str]:
    notes, others = [], [other for other in book.names if other != name]
    if others and not chosen:
        why = ", which is hidden, but no visible one has the headings" * (name in book.hidden)
        notes.append(
            f"{path}: only sheet {name!r} was read{why}; --sheet names another: {quoted(others)}."
        )
    if hidden := book.scan(name).hidden_rows:
        notes.append(
            f"{path}: sheet {name!r} has hidden rows ({hidden:,}), as after a filter. They were "
            "read like the others; copy the visible rows to a new sheet to leave them out."
        )
    return notes


def _choose_sheet(
    book: Workbook, known: Known, wanted: str | None, needed: int
) -> tuple[str, _Start]:
    starts = {}
    for name in book.names if wanted is None else [book.find(wanted)]:
        starts[name] = start = _start(book.rows(name), known)
        if start.likeness.known >= needed and len(start.first) > start.header_at + 1:
            return name, start
    return max(starts.items(), key=lambda item: (item[1].likeness.known, bool(item[1].first)))


def _start(rows: Iterator[NumberedRow], known: Known) -> _Start:
    first = list(islice(rows, HEADER_WITHIN))
    if not first:
        return _Start(first, rows, 0, _Likeness(False, False, 0, 0, 0))
    usual_width = median(sum(cell != "" for cell in row.cells) for row in first)
    scores = [_likeness(row.cells, usual_width, known) for row in first]
    return _Start(first, rows, scores.index(max(scores)), max(scores))


def _likeness(cells: list[Any], usual_width: float, known: Known) -> _Likeness:
    filled = [cell for cell in cells if cell != ""]
    words = [cell for cell in filled if isinstance(cell, str) and not _VALUE.fullmatch(cell)]
    plausible = len(words) == len(filled) > usual_width / 2
    count = sum(map(known, set(words)))
    return _Likeness(plausible and count > 0, plausible, count, len(words), len(cells))


def _padded(rows: Iterator[NumberedRow], width: int, path: FileName) -> Iterator[NumberedRow]:
    for count, row in enumerate(rows, 1):
        if count > MOST_ROWS:
            raise too_many_rows(path)
        if len(row.cells) < width:
            row.cells.extend([""] * (width - len(row.cells)))
        yield row
