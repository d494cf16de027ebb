"""Tables as people save them: CSV in its many dialects, and xlsx."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from stlemq_model.core.errors import InputError, missing_extra, suggest

from .text import FileName, decode, read_bytes

MEGABYTES = 100
MOST_ROWS = 1_000_000
_HEADER_WITHIN = 50  # lines

NumberedRow = tuple[int, list[Any]]  # its number as an editor shows it, and its cells; "" is blank
Known = Callable[[str], bool]


class Dialect(NamedTuple):
    """What a user may have to tell us about a file."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Sheet:
    path: FileName
    header: list[str]
    rows: list[NumberedRow]  # without the blank ones; at least as long as the header
    delimiter: str
    notes: list[str]  # what was skipped or guessed

    def place(self, number: int, column: int) -> str:
        return f"{self.path}, row {number}, column {self.header[column]!r}"

    def overflow(self, row: NumberedRow) -> str | None:
        """What is wrong with a row that has values under no heading."""
        cells = row[1]
        if all(cell == "" or any(self.header[i : i + 1]) for i, cell in enumerate(cells)):
            return None
        return (
            f"{self.path}, row {row[0]}: has a value in a column without a heading; "
            "is there a decimal comma, or a comma in unquoted text?"
        )


def plain_name(heading: str) -> str:
    """A heading without its case, spacing, punctuation or bracketed unit."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*?[)\]]", "", heading.casefold()))


def read_sheet(path: FileName, known: Known, dialect: Dialect) -> Sheet:
    """Read a table. Its header is the early row with the most `known` headings."""
    data = read_bytes(path, MEGABYTES)
    notes: list[str] = []
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel file; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = _filled(_workbook_rows(data, path, dialect.sheet, notes), path), ""
    else:
        text, guessed = decode(data, path, dialect.encoding)
        if text.count("\n") > MOST_ROWS + _HEADER_WITHIN:
            raise _too_many(path)
        if guessed:
            notes.append(f"{path} is not UTF-8 and was read as cp1252; --encoding names another.")

        def fit(mark: str) -> tuple[int, ...]:
            return _find_header(list(islice(_csv_rows(text, mark, None), _HEADER_WITHIN)), known)[0]

        delimiter = max("\t;,|", key=fit)  # a tab wins a tie, and leaves a lone column whole
        rows = _filled(_csv_rows(text, delimiter, path), path)
    if not rows:
        raise InputError(f"{path}: the file is empty")
    at = _find_header(rows[:_HEADER_WITHIN], known)[1]
    header = [str(cell) for cell in rows[at][1]]
    if at:
        notes.append(f"{path}: row {rows[at][0]} is the header; the rows above it were skipped.")
    body = [(number, cells + [""] * (len(header) - len(cells))) for number, cells in rows[at + 1 :]]
    if not body:
        raise InputError(f"{path}: there are no rows below the header in row {rows[at][0]}")
    return Sheet(path, header, body, delimiter, notes)


def _find_header(rows: list[NumberedRow], known: Known) -> tuple[tuple[int, ...], int]:
    """The best row's score and position: most known headings, then most words, then most cells."""

    def score(row: NumberedRow) -> tuple[int, ...]:
        words = [c for c in row[1] if isinstance(c, str) and c and not re.match(r"[-+.,]?\d", c)]
        return sum(map(known, words)), len(words), len(row[1])

    scores = [score(row) for row in rows] or [()]
    return max(scores), scores.index(max(scores))


def _filled(rows: Iterable[NumberedRow], path: FileName) -> list[NumberedRow]:
    kept = list(islice((row for row in rows if any(c != "" for c in row[1])), MOST_ROWS + 2))
    if len(kept) > MOST_ROWS + 1:
        raise _too_many(path)
    return kept


def _too_many(path: FileName) -> InputError:
    return InputError(f"{path}: too many rows; the limit is {MOST_ROWS:,}")


def _csv_rows(text: str, delimiter: str, path: FileName | None) -> Iterator[NumberedRow]:
    """With a `path`, bad quoting is an error: an open quote would swallow the rows after it."""
    lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=bool(path))
    number = 1
    try:
        for cells in reader:
            yield number, [cell.strip() for cell in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        if path:
            raise InputError(f"{path}, row {number}: a quote is out of place ({error})") from None


def _workbook_rows(
    data: bytes, path: FileName, name: str | None, notes: list[str]
) -> Iterator[NumberedRow]:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("openpyxl", "xlsx") from None
    try:
        if sum(f.file_size for f in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 5e6 * MEGABYTES:
            raise InputError(f"{path}: too large; it unpacks to over {5 * MEGABYTES} MB")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, False)
            )
        names = [sheet.title for sheet in values.worksheets]
        if name is not None and name not in names:
            raise InputError(f"{path}: has no sheet {name!r}; {suggest(name, names)}")
        if name is None and len(names) > 1:
            notes.append(f"{path}: only sheet {names[0]!r} was read; --sheet names another.")
        sheets = [book[name or names[0]] for book in (values, formulas)]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs record them wrongly
        for number, pair in enumerate(zip(*(s.values for s in sheets), strict=True), 1):
            # A formula that was never calculated must not pass for a blank cell.
            cells = (
                formula if value is None else value for value, formula in zip(*pair, strict=True)
            )
            yield (
                number,
                ["" if c is None else c.strip() if isinstance(c, str) else c for c in cells],
            )
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{path}: is not a readable xlsx file ({error})") from None
