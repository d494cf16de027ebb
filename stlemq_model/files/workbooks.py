"""The rows of an xlsx file's sheets."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple
from xml.etree import ElementTree

from stlemq_model.core.errors import InputError, missing_extra, suggest

from .rows import HEADER_WITHIN, MEGABYTES, MOST_ROWS, NumberedRow, too_many_rows
from .text import FileName

_ROW_END = re.compile(rb"</(?:\w+:)?row>")
_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)>")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_HIDDEN_ROW = re.compile(rb"""row [^>]*hidden=["'](?:1|true)["'][^>]*(?<!/)>""")
_MERGE = re.compile(rb"""mergeCell [^>]*?ref=["']([A-Z]{1,3})(\d+):[A-Z]+(\d+)["']""")
_EPOCH_1900, _EPOCH_1904 = datetime(1899, 12, 31), datetime(1904, 1, 1)


class Merge(NamedTuple):
    """Cells of one column that are merged into one."""

    column: int  # from 0
    first_row: int  # from 1
    last_row: int


class Scan(NamedTuple):
    """What a sheet's raw XML shows, in a small part of the time that it takes to parse it."""

    filled_rows: int
    hidden_rows: int  # of the filled ones
    has_formulas: bool
    merges: list[Merge]


class Workbook:
    """An xlsx file, whose sheets are read only as far as they are asked for."""

    def __init__(self, data: bytes, path: FileName) -> None:
        try:
            import openpyxl
        except ImportError:
            raise missing_extra("openpyxl", "xlsx") from None
        self._openpyxl, self._data, self._path = openpyxl, data, path
        with self._reading():
            self._archive = zipfile.ZipFile(io.BytesIO(data))
            if sum(part.file_size for part in self._archive.infolist()) > 5e6 * MEGABYTES:
                raise InputError(f"{path}: too large; it unpacks to over {5 * MEGABYTES} MB")
            book = ElementTree.fromstring(self._archive.read("xl/workbook.xml"))
            self._parts = _sheet_parts(self._archive, book)
        self._scans: dict[str, Scan] = {}
        sheets = book.iterfind(".//{*}sheet")
        self.hidden = {s.get("name") for s in sheets if s.get("state", "visible") != "visible"}
        self.names = sorted(self._parts, key=self.hidden.__contains__)  # the visible ones first
        settings = book.iterfind("{*}workbookPr")
        self.counts_from_1904 = any(s.get("date1904") in ("1", "true") for s in settings)

    def find(self, name: str) -> str:
        """The sheet that a user means; a tab does not show the spaces around its name."""
        alike = [own for own in self.names if own.strip().casefold() == name.strip().casefold()]
        if name not in self.names and len(alike) != 1:
            raise InputError(f"{self._path}: has no sheet {name!r}; {suggest(name, self.names)}")
        return name if name in self.names else alike[0]

    def rows(self, name: str) -> Iterator[NumberedRow]:
        """The rows of a sheet that are not blank. A merged cell holds for each of its rows."""
        with self._reading():
            scan = self.scan(name)
            if scan.filled_rows > MOST_ROWS + HEADER_WITHIN:
                raise too_many_rows(f"{self._path}, sheet {name!r}")
            yield from _with_merged_cells(self._filled_rows(name, scan), scan.merges)

    def _filled_rows(self, name: str, scan: Scan) -> Iterator[NumberedRow]:
        rows = self._cells_with_formulas(name) if scan.has_formulas else self._cells(name)
        for number, raw in enumerate(_without_warnings(rows), 1):
            cells = ["" if c is None else c.strip() if isinstance(c, str) else c for c in raw]
            if self.counts_from_1904:
                cells = list(map(_long_clock_from_1900, cells))
            if any(cell != "" for cell in cells):
                yield NumberedRow(number, cells)

    def _cells(self, name: str) -> Any:
        return _whole(self._values[name]).values

    def _cells_with_formulas(self, name: str) -> Iterator[list[Any]]:
        """A formula that was never calculated is given as its text, not to pass for a blank.

        One that gave an empty text has no value either, but its type is "str".
        """
        formulas = _whole(self._load(data_only=False)[name]).values
        for cells, texts in zip(_whole(self._values[name]).rows, formulas, strict=True):
            yield [
                text if cell.value is None and cell.data_type != "str" else cell.value
                for cell, text in zip(cells, texts, strict=True)
            ]

    def scan(self, name: str) -> Scan:
        if name not in self._scans:
            self._scans[name] = self._read_scan(name)
        return self._scans[name]

    def _read_scan(self, name: str) -> Scan:
        filled_rows, hidden_rows, has_formulas, unfinished = 0, 0, False, b""
        ranges: set[tuple[bytes, bytes, bytes]] = set()
        with self._archive.open(self._parts[name]) as xml:
            while chunk := xml.read(1 << 22):
                text = unfinished + chunk
                has_formulas = has_formulas or bool(_FORMULA.search(text))
                *rows, unfinished = _ROW_END.split(text)
                ranges.update(_MERGE.findall(unfinished))  # they follow the last row
                unfinished = unfinished[-(1 << 20) :]
                filled = list(filter(_VALUE.search, rows))
                filled_rows += len(filled)
                if b"hidden=" in text:
                    hidden_rows += sum(1 for row in filled if _HIDDEN_ROW.search(row))
        column_number = self._openpyxl.utils.column_index_from_string
        merges = [
            Merge(column_number(letters.decode()) - 1, int(first), int(last))
            for letters, first, last in ranges
            if int(last) > int(first)
        ]
        return Scan(filled_rows, hidden_rows, has_formulas, merges)

    @cached_property
    def _values(self) -> Any:
        return self._load(data_only=True)

    def _load(self, data_only: bool) -> Any:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            source = io.BytesIO(self._data)
            return self._openpyxl.load_workbook(source, read_only=True, data_only=data_only)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
            raise InputError(f"{self._path}: is not a readable xlsx file ({error})") from None


def _without_warnings(rows: Iterator[Any]) -> Iterator[Any]:
    """openpyxl warns of extensions, and of cells that it turns into #VALUE!, which we refuse."""
    while True:
        with warnings.catch_warnings(action="ignore"):
            batch = list(islice(rows, 500))
        if not batch:
            return
        yield from batch


def _long_clock_from_1900(cell: Any) -> Any:
    """A clock cell of 24 hours or more comes as a date just after the workbook's first day."""
    is_long_clock = isinstance(cell, datetime) and cell.year == _EPOCH_1904.year
    return _EPOCH_1900 + (cell - _EPOCH_1904) if is_long_clock else cell


def _with_merged_cells(rows: Iterator[NumberedRow], merges: list[Merge]) -> Iterator[NumberedRow]:
    beginning = defaultdict(list)
    for merge in merges:
        beginning[merge.first_row].append(merge)
    values: dict[Merge, Any] = {}  # of the merges that have begun
    for row in rows:
        values = {merge: value for merge, value in values.items() if row.number <= merge.last_row}
        for merge, value in values.items():
            row.cells.extend([""] * (merge.column + 1 - len(row.cells)))
            row.cells[merge.column] = value
        for merge in beginning.get(row.number, ()):
            if merge.column < len(row.cells):
                values[merge] = row.cells[merge.column]
        yield row


def _whole(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs record them wrongly
    return sheet


def _sheet_parts(archive: zipfile.ZipFile, book: ElementTree.Element) -> dict[str, str]:
    """Each worksheet's file in the archive, by its name. openpyxl may parse all rows to tell."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.get("Id"): link.attrib["Target"]
        for link in links
        if link.attrib["Type"].endswith("/worksheet")
    }
    parts = {}
    for sheet in book.iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        if target := targets.get(link):
            parts[sheet.attrib["name"]] = target[1:] if target.startswith("/") else f"xl/{target}"
    if not parts:
        raise ValueError("it has no worksheet")
    return parts
