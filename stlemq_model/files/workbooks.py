"""The rows of an xlsx file's sheets."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple
from xml.etree import ElementTree

from stlemq_model.core.errors import InputError, missing_extra, suggest

from .rows import HEADER_WITHIN, MEGABYTES, MOST_ROWS, NumberedRow, too_many_rows
from .text import FileName

_ROW_END = re.compile(rb"</(?:\w+:)?row>")
_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)>")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")


class _Scan(NamedTuple):
    filled_rows: int
    has_formulas: bool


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
            self._parts = _sheet_parts(self._archive)
        self.names = list(self._parts)

    def find(self, name: str) -> str:
        """The sheet that a user means; a tab does not show the spaces around its name."""
        alike = [own for own in self.names if own.strip().casefold() == name.strip().casefold()]
        if name not in self.names and len(alike) != 1:
            raise InputError(f"{self._path}: has no sheet {name!r}; {suggest(name, self.names)}")
        return name if name in self.names else alike[0]

    def rows(self, name: str) -> Iterator[NumberedRow]:
        """The rows of a sheet that are not blank."""
        with self._reading():
            scan = self._scan(name)
            if scan.filled_rows > MOST_ROWS + HEADER_WITHIN:
                raise too_many_rows(f"{self._path}, sheet {name!r}")
            rows = self._cells_with_formulas(name) if scan.has_formulas else self._cells(name)
            for number, raw in enumerate(rows, 1):
                cells = ["" if c is None else c.strip() if isinstance(c, str) else c for c in raw]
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

    def _scan(self, name: str) -> _Scan:
        """A look at the sheet's raw XML, which takes a small part of the time to parse it."""
        filled_rows, has_formulas, unfinished = 0, False, b""
        with self._archive.open(self._parts[name]) as xml:
            while chunk := xml.read(1 << 22):
                text = unfinished + chunk
                has_formulas = has_formulas or bool(_FORMULA.search(text))
                *rows, unfinished = _ROW_END.split(text)
                unfinished = unfinished[-(1 << 20) :]
                filled_rows += sum(1 for row in rows if _VALUE.search(row))
        return _Scan(filled_rows, has_formulas)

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


def _whole(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs record them wrongly
    return sheet


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each worksheet's file in the archive, by its name. openpyxl may parse all rows to tell."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.get("Id"): link.attrib["Target"]
        for link in links
        if link.attrib["Type"].endswith("/worksheet")
    }
    parts = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        if target := targets.get(link):
            parts[sheet.attrib["name"]] = target[1:] if target.startswith("/") else f"xl/{target}"
    if not parts:
        raise ValueError("it has no worksheet")
    return parts
