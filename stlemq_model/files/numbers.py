"""Numbers in a table's cells, with the decimal mark settled once for the whole file."""

import re
from collections.abc import Callable, Iterable
from datetime import time, timedelta
from typing import Any

from stlemq_model.core.errors import InputError, brief

from .sheets import Sheet

_OTHER = {".": ",", ",": "."}
_SPACES = " '\u00a0\u202f\u2019"  # these group thousands with either mark
_FORMS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


def number_reader(
    sheet: Sheet, columns: Iterable[int], decimal: str | None
) -> Callable[[Any], float]:
    """A function from a cell of these columns to its number. It raises ValueError with the rule."""
    mark = decimal or _decimal_mark(sheet, list(columns))

    def read(cell: Any) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        if isinstance(cell, timedelta | time):
            raise ValueError(f"{cell} is a clock time; give a plain number in the plant's unit")
        if not isinstance(cell, str) or not _FORMS[mark].fullmatch(cell.replace("\u2212", "-")):
            raise ValueError(f"{brief(cell)} is not a number" if cell != "" else "is empty")
        bare = re.sub(f"[{_OTHER[mark]}{_SPACES}]", "", cell)
        return float(bare.replace(mark, ".").replace("\u2212", "-"))

    return read


def _decimal_mark(sheet: Sheet, columns: list[int]) -> str:
    """The mark that the cells prove, or else the one that the delimiter implies."""
    proof: dict[str, str] = {}  # a cell that only this mark can read
    doubt: dict[str, str] = {}  # a cell such as 1,234, by the mark in it
    for number, cells in sheet.rows:
        for column in columns:
            if isinstance(cell := cells[column], str) and ("." in cell or "," in cell):
                fits = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
                kind, mark = (proof, fits[0]) if len(fits) == 1 else (doubt, ",."["." in cell])
                if fits and mark not in kind:
                    kind[mark] = f"{sheet.place(number, column)}: {cell!r}"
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
