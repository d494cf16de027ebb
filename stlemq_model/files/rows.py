"""The rows of a table, one at a time, and those of a CSV file in particular."""

import csv
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from stlemq_model.core.errors import InputError

from .text import FileName

MEGABYTES = 100
MOST_ROWS = 1_000_000
HEADER_WITHIN = 50  # rows


class NumberedRow(NamedTuple):
    number: int  # as an editor shows it
    cells: list[Any]  # "" is blank


def too_many_rows(where: object) -> InputError:
    return InputError(f"{where}: too many rows; the limit is {MOST_ROWS:,}")


def csv_rows(lines: Iterable[str], delimiter: str, path: FileName | None) -> Iterator[NumberedRow]:
    """The rows that are not blank.

    With a `path`, bad quoting is an error: an open quote would swallow the rows after it.
    """
    trimmed = (line.rstrip(" \n") + "\n" for line in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=bool(path))
    number = 1
    try:
        for raw in reader:
            if any(cells := list(map(str.strip, raw))):
                yield NumberedRow(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        if path:
            raise InputError(f"{path}, row {number}: a quote is out of place ({error})") from None
