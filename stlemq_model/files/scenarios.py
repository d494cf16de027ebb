"""Scenarios for a sweep: from lists and ranges, or one from each row of a table."""

import math
import re
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.distributions import REPAIRS
from stlemq_model.core.errors import InputError, suggest
from stlemq_model.core.plant import FREE, Plant, paths

from .documents import parse_value
from .numbers import number_reader
from .rows import MOST_ROWS, NumberedRow
from .sheets import NO_HEADING, Dialect, Sheet, plain_name, read_sheet
from .text import FileName

LABELS = ("name", "scenario", "machine", "id", "label", "note", "notes", "comment")
_WORDS = ("accounting", "breakdowns", "time_unit", "failure.distribution", "repair.distribution")


class Scenario(NamedTuple):
    shown: dict[str, Any]  # the columns that lead its row of results
    changes: dict[str, Any]
    problem: str | None = None  # why it could not be read

    def plant(self, base: Plant) -> Plant | InputError:
        try:
            return InputError(self.problem) if self.problem else base.replace(self.changes)
        except InputError as error:
            return error


def _all_paths(base: Plant) -> list[str]:
    """The plant's paths, and those that it would have with other distributions."""
    keys = [key for family in REPAIRS.values() for key in family.__annotations__]
    return [*paths(base), *(f"{time}.{key}" for time in ("failure", "repair") for key in keys)]


def grid(base: Plant, specs: Sequence[str]) -> list[Scenario]:
    """Every combination of PATH=a,b,c and PATH=first:last:count[:log]."""
    axes: dict[str, list[Any]] = {}
    for spec in specs:
        path, equals, values = (part.strip() for part in spec.partition("="))
        if not (equals and values):
            raise InputError(f"--vary {spec}: must be PATH=a,b,c or PATH=first:last:count")
        if path not in _all_paths(base):
            raise InputError(f"--vary {path}: unknown parameter; {suggest(path, paths(base))}")
        if path in axes:
            raise InputError(f"--vary {path}: is given twice")
        is_range = ":" in values
        axes[path] = _range(spec, values) if is_range else list(map(parse_value, values.split(",")))
    require_few_enough(math.prod(map(len, axes.values())))
    rows = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
    return [Scenario(row, row) for row in rows]


def require_few_enough(count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"{count:,} scenarios are too many; the limit is {MOST_ROWS:,}")


def _range(spec: str, text: str) -> list[float]:
    try:
        first_text, last_text, count_text = text.removesuffix(":log").split(":")
        first, last, count = float(first_text), float(last_text), int(count_text)
    except ValueError:
        first, last, count = 0, 0, 0
    geometric = text.endswith(":log")
    if count < 2 or not math.isfinite(first + last) or (geometric and min(first, last) <= 0):
        raise InputError(
            f"--vary {spec}: a range is first:last:count with a whole count of 2 or more, "
            "or first:last:count:log between positive numbers"
        )
    require_few_enough(count)
    values = np.geomspace(first, last, count) if geometric else np.linspace(first, last, count)
    return [float(f"{value:.14g}") for value in values]


def _column_names(
    sheet: Sheet, rows: list[NumberedRow], by_name: dict[str, str], labels: set[str]
) -> dict[int, str]:
    """Each column's parameter path or label. One that may be a misspelt parameter is refused."""
    names: dict[int, str] = {}
    for column, heading in enumerate(sheet.header):
        if not heading:
            continue
        name = plain_name(heading)
        if name not in by_name.keys() | labels and (
            get_close_matches(name, by_name, cutoff=0.8)
            or any(re.match(r"\W*\d", str(cells[column])) for _, cells in rows)
        ):
            raise InputError(
                f"{sheet.path}: column {heading!r} is not a parameter; "
                f"{suggest(heading, by_name.values())} "
                f"(to carry it along as a label, add --keep {heading!r})"
            )
        if name not in by_name.keys() | labels:
            sheet.notes.append(f"{sheet.path}: column {heading!r} is carried along as a label.")
        if (shown := by_name.get(name, name if name in LABELS else heading)) in names.values():
            raise InputError(f"{sheet.path}: has two columns for {shown}")
        names[column] = shown
    return names


def _is_word(path: str, cell: Any) -> bool:
    return path in _WORDS or (path == "safety_stock" and str(cell).casefold() == FREE)


def read_scenarios(
    path: FileName, base: Plant, keep: Sequence[str], dialect: Dialect
) -> tuple[list[Scenario], list[str]]:
    """One scenario for each row, and notes on the reading. A blank cell keeps the base's value."""
    by_name = {plain_name(known): known for known in _all_paths(base)}
    labels = {plain_name(label) for label in (*LABELS, *keep)}
    sheet = read_sheet(path, lambda text: plain_name(text) in by_name.keys() | labels, dialect)
    rows = list(sheet.rows)
    names = _column_names(sheet, rows, by_name, labels)
    parameters = {column: name for column, name in names.items() if name in by_name.values()}
    if not parameters:
        raise InputError(
            f"{path}: no column is headed by a parameter path, such as costs.holding. "
            + sheet.contents()
        )
    numeric = {
        column: ["" if _is_word(name, row.cells[column]) else row.cells[column] for row in rows]
        for column, name in parameters.items()
        if name not in _WORDS
    }
    number = number_reader(sheet, [row.number for row in rows], numeric, dialect.decimal)

    def scenario(row: NumberedRow) -> Scenario:
        changes, problem = {}, _row_problem(path, row, names)
        for column, name in parameters.items():
            try:
                if (cell := row.cells[column]) != "":
                    changes[name] = str(cell).casefold() if _is_word(name, cell) else number(cell)
            except ValueError as error:
                problem = problem or f"{sheet.place(row.number, column)}: {error}"
        given = {name: row.cells[column] for column, name in names.items()}
        return Scenario(given | changes, changes, problem)

    return [scenario(row) for row in rows], sheet.notes


def _row_problem(path: FileName, row: NumberedRow, names: dict[int, str]) -> str | None:
    """Why a row is no scenario, whatever its numbers are."""
    if plain_name(str(row.cells[0])) in ("total", "sum"):
        return f"{path}, row {row.number}: looks like a row of totals, not a scenario"
    if any(cell != "" and column not in names for column, cell in enumerate(row.cells)):
        return f"{path}, row {row.number}: {NO_HEADING}"
    return None
