"""Conditions on a log's rows, such as Type=Jam, Type!=Lunch or Minutes>=10."""

import math
import operator
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.errors import InputError
from stlemq_model.files.sheets import plain_name, quoted

from .columns import Column, Columns

if TYPE_CHECKING:
    from .entries import Entries

Mask = NDArray[np.bool_]  # by position
_BOUNDS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SPELLINGS = {"==": "=", "<>": "!=", "≠": "!=", "≤": "<=", "≥": ">="}
_SIGN = re.compile(r"==|!=|<>|<=|>=|[=<>≠≤≥]")
_FORMS = "must be COLUMN=VALUE or COLUMN!=VALUE, or compare with a number by <, <=, > or >="


class _Condition(NamedTuple):
    text: str
    sign: str
    value: str


def column_names(texts: Iterable[str]) -> list[str]:
    """The headings that conditions may mean, before the log's own are known."""
    return [text[:end] for text in texts for end, _ in _splits(text)]


class Conditions:
    """The conditions of one flag.

    A cell meets those on its column if it equals one of their values or lies within all their
    bounds, and differs from every value after a !=.
    """

    def __init__(self, columns: Columns, texts: Sequence[str], flag: str) -> None:
        self.flag = flag
        self.columns: dict[int, Column] = {}
        self._conditions: dict[int, list[_Condition]] = defaultdict(list)
        for text in texts:
            column, condition = self._parse(columns, text)
            self.columns[column.index] = column
            self._conditions[column.index].append(condition)

    def in_every_column(self, entries: "Entries") -> Mask:
        return np.asarray(self._by_column(entries).all(axis=0))

    def in_any_column(self, entries: "Entries") -> Mask:
        return np.asarray(self._by_column(entries).any(axis=0))

    def _parse(self, columns: Columns, text: str) -> tuple[Column, _Condition]:
        splits = _splits(text)
        if not splits:
            raise InputError(f"{self.flag} {text}: {_FORMS}")
        # A heading may hold a sign itself, as "Stop > 5 min" does.
        headings = {column.name.strip().casefold() for column in columns.all}
        exact = [split for split in splits if text[: split[0]].strip().casefold() in headings]
        end, sign = (exact or [s for s in splits if s[1] not in _BOUNDS] or splits)[-1]
        name, value = text[:end].strip(), text[end + len(sign) :]
        # Headings match without their punctuation, which would swallow a sign that we do not know.
        if not exact and re.search(r"^[-!~^¬]|[-+!~^*$|&/:<>?]$", name):
            raise InputError(f"{self.flag} {text}: {_FORMS}")
        column = columns.named(name, self.flag)
        if (sign := _SPELLINGS.get(sign, sign)) in _BOUNDS:
            if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", value.strip().casefold()):
                raise InputError(f"{self.flag} {text}: {sign} needs a plain number, such as 2.5")
            if column.content != "number":
                raise InputError(f"{self.flag} {text}: {column.name!r} must hold plain numbers")
        return column, _Condition(text, sign, value)

    def _by_column(self, entries: "Entries") -> Mask:
        found = np.zeros((len(self.columns), len(entries.numbers)), bool)
        for row, (index, conditions) in enumerate(self._conditions.items()):
            column = self.columns[index]
            equal = [c for c in conditions if c.sign == "="]
            unequal = [c for c in conditions if c.sign == "!="]
            bounds = [c for c in conditions if c.sign in _BOUNDS]
            found[row] = self._has_a_value(entries, column, equal) if equal else not bounds
            if bounds:
                found[row] |= self._is_within(entries, column, bounds)
            if unequal:
                found[row] &= ~self._has_a_value(entries, column, unequal)
        return found

    def _has_a_value(self, entries: "Entries", column: Column, wanted: list[_Condition]) -> Mask:
        cells = entries.cells[column.index]
        keys = {cell: value_key(cell) for cell in set(cells)}
        for text, _, value in wanted:
            if value_key(value) in keys.values():
                continue
            if re.match(r"\s*[=<>!~]", value):  # as in =>, which is no sign of ours
                raise InputError(f"{self.flag} {text}: {_FORMS}")
            entries.notes.append(
                f"{self.flag} {text}: {value!r} matches no row; "
                f"{column.name!r} has {common(cells)}."
            )
        values = {value_key(condition.value) for condition in wanted}
        words = {plain_name(value) for value in values if re.search(r"[^\W\d]{2}", value)}
        if near := [c for c, key in keys.items() if key not in values and plain_name(key) in words]:
            entries.notes.append(
                f"{self.flag}: {column.name!r} also has {common(sorted(near, key=str))}, which is "
                "spelt a little differently, and was taken for another value."
            )
        return np.array([keys[cell] in values for cell in cells], bool)

    def _is_within(self, entries: "Entries", column: Column, bounds: list[_Condition]) -> Mask:
        """A row without a number is bad. It passes, so that it is listed and not just left out."""
        values = np.full(len(entries.numbers), math.nan)
        for position, value in entries.each(column, entries.number_reader([column])):
            values[position] = value
        within = np.all([_BOUNDS[c.sign](values, float(c.value)) for c in bounds], axis=0)
        if not within.any():
            texts = " and ".join(condition.text for condition in bounds)
            entries.notes.append(f"{self.flag} {texts} matches no row.")
        return np.asarray(within | np.isnan(values))


def _splits(text: str) -> list[tuple[int, str]]:
    """Where the heading may end, and the sign there. The value may hold further signs."""
    signs = _SIGN.finditer(text)
    return [(sign.start(), sign[0]) for sign in signs if "=" not in text[: sign.start()]]


def label(cell: Any) -> str:
    """A cell as a name. A spreadsheet may hold machine 7 as 7.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def common(cells: Iterable[Any], most: int = 12) -> str:
    """A column's most frequent values, for a message."""
    counts = Counter(map(label, cells))
    more = f" and {len(counts) - most:,} more" if len(counts) > most else ""
    return quoted([name for name, _ in counts.most_common(most)]) + more


def value_key(cell: Any) -> str:
    """Equal for values that a person takes for the same: "Jam" and "jam ", or 3 and "3.0"."""
    text = unicodedata.normalize("NFKC", label(cell)).strip().casefold()
    whole_number = re.fullmatch(r"(-?\d+)[.,]0+", text)
    return whole_number[1] if whole_number else text
