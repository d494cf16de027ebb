"""Numbers in a table's cells, with the decimal mark settled once for the whole file."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import time, timedelta
from typing import Any

from stlemq_model.core.errors import InputError, brief

from .sheets import Sheet

_OTHER = {".": ",", ",": "."}
_SPACES = " '\u00a0\u202f\u2019"  # these group thousands with either mark
_PLAIN = str.maketrans("\u2212\uff0d\uff0e", "--.")  # a minus sign, and full-width marks
_FORMS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


def looks_like_a_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if isinstance(cell, str):
        return any(form.fullmatch(cell.translate(_PLAIN)) for form in _FORMS.values())
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def number_reader(
    sheet: Sheet, numbers: Sequence[int], columns: Mapping[int, list[Any]], decimal: str | None
) -> Callable[[Any], float]:
    """A function from a cell of these columns to its number. It raises ValueError with the rule.

    `columns` holds the cells by column, and `numbers` their row numbers.
    """
    mark = decimal or _decimal_mark(sheet, numbers, columns)
    form = _FORMS[mark]
    for_python = str.maketrans(mark, ".", _OTHER[mark] + _SPACES)

    def read(cell: Any) -> float:
        if isinstance(cell, str) and form.fullmatch(text := cell.translate(_PLAIN)):
            return float(text.translate(for_python))
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        if isinstance(cell, timedelta | time):
            raise ValueError(f"{cell} is a clock time; give a plain number in the plant's unit")
        raise ValueError(f"{brief(cell)} is not a number" if cell != "" else "is empty")

    return read


def _decimal_mark(sheet: Sheet, numbers: Sequence[int], columns: Mapping[int, list[Any]]) -> str:
    """The mark that the cells prove, or else the one that the delimiter implies."""
    proof: dict[str, str] = {}  # a cell that only this mark can read
    doubt: dict[str, str] = {}  # a cell such as 1,234, by the mark in it
    for column, cells in columns.items():
        for number, cell in zip(numbers, cells, strict=True):
            if not isinstance(cell, str) or ("." not in cell and "," not in cell):
                continue
            readable_with = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            if len(readable_with) == 1:
                evidence, mark = proof, readable_with[0]
            else:
                evidence, mark = doubt, "." if "." in cell else ","
            if readable_with and mark not in evidence:
                evidence[mark] = f"{sheet.place(number, column)}: {cell!r}"
    if len(proof) == 2:
        raise InputError(f"{proof[',']} has a decimal comma, but {proof['.']} a decimal point")
    implied = "," if sheet.delimiter == ";" else "."
    mark = next(iter(proof), implied)
    if (unclear := doubt.get(_OTHER[mark])) and not proof:
        raise InputError(
            f"{unclear} may have a decimal mark or a thousands separator; "
            "say which mark is decimal with --decimal . or --decimal ,"
        )
    if unclear:
        sheet.notes.append(f"{unclear} and its like were read as having a thousands separator.")
    return mark
