"""The rows of a log: which are observations, which are wanted, and which cannot be read."""

import re
import sys
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import median
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.errors import InputError, brief
from stlemq_model.files.numbers import number_reader
from stlemq_model.files.sheets import NO_HEADING, Dialect

from .columns import Column, Columns, unit_in
from .conditions import Conditions
from .lengths import Length, has_minutes_first, has_two_parts, length_under

T = TypeVar("T")
Number = Callable[[Any], float]  # reads a cell with the file's decimal mark
_ALIKE = 10  # bad rows with one reason that still get a line each
_CELL = re.compile(r"""(['"]).*\1|-?\d[-+\d.e: ]*""")  # as a reason shows it
_TOTAL = re.compile(
    r"(.+ )?(sub-?)?totals?:?|totals?( for .+| of .+| (down|run) ?time| hours| minutes|:.*| \(.*)|"
    r"(sum|summe|gesamt|gesamtergebnis|average|mean|totale|totaal|итого|合计|合計):?",
    re.IGNORECASE,
)
# These may also name a fault or a person, so more must speak for a total.
_LIKE_A_TOTAL = re.compile(
    r"((sub-?)?totals?|sum|average|avg|mean|median|min(imum)?|max(imum)?|count|std|stdev)\b.*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class ReadOptions:
    """What a user may say about any log."""

    where: Sequence[str] = ()  # COLUMN=VALUE
    duration_unit: str | None = None
    skip_bad_rows: bool = False
    dialect: Dialect = Dialect()  # noqa: RUF009 (it is immutable)
    by: str | None = None  # the heading of the machines' names


class BadRow(NamedTuple):
    """Why a row cannot be read."""

    column: Column | None
    text: str


class Entries:
    """The cells of a log in the columns that are needed; no other column is kept in memory.

    A position counts these rows from 0. Those that are still in use are `used`.
    """

    def __init__(
        self,
        columns: Columns,
        needed: Iterable[Column | None],
        how: ReadOptions,
        labels: Sequence[Column] = (),
    ) -> None:
        self.sheet, self.how, self.notes = columns.sheet, how, columns.sheet.notes
        where = Conditions(columns, how.where, "--where")
        wanted = [*filter(None, needed), *labels, *where.columns.values()]
        self.cells: dict[int, list[Any]] = {column.index: [] for column in wanted}
        self.numbers: list[int] = []
        self.labelled_totals: dict[int, str] = {}  # by position
        self.like_totals: dict[int, str] = {}  # by position: "Max", "Total line 2"
        self.sparse: set[int] = set()  # positions with fewer cells filled than is usual
        self.problems: dict[int, BadRow] = {}  # by position
        self.left_out: Counter[str] = Counter()  # by reason
        self._read_rows(columns.all[-1].index, {column.index for column in labels})
        self._forget_recurring_labels()
        self.used = list(range(len(self.numbers)))
        if len(columns.all) == 1 and self.numbers:  # here a blank row may be a missing value
            below = self.numbers[-1] - self.sheet.header_number - bool(columns.all[0].below)
            blank = below - len(self.numbers) - self.left_out.total()
            self.left_out += Counter({"that are blank": blank})
        self.chosen_by = set(where.columns)  # the indices of the columns in --where
        if how.where:
            kept = where.in_every_column(self)
            self.leave_out([i for i in self.used if not kept[i]], "not chosen by --where")
            if not self.used:
                reasons = " ".join(note for note in self.notes if note.startswith("--where"))
                raise InputError(
                    f"{self.sheet.path}: no row meets every --where. {reasons}".strip()
                )

    def _read_rows(self, last_heading: int, labels: set[int]) -> None:
        sheet = self.sheet
        usual = median(len(row.cells) - row.cells.count("") for row in sheet.sample)
        # Labels and short cells repeat, so those below a length are interned to save memory.
        targets = [(i, kept, 1000 if i in labels else 10) for i, kept in self.cells.items()]
        for number, cells in sheet.rows:
            if cells == sheet.header:  # exports that were joined end to end
                self.left_out["repeating the header"] += 1
                continue
            position = len(self.numbers)
            self.numbers.append(number)
            for index, kept, short in targets:
                cell = cells[index]
                kept.append(sys.intern(cell) if type(cell) is str and len(cell) < short else cell)
            filled = [cell for cell in cells if cell != ""] if "" in cells else cells
            if len(filled) < usual:
                self.sparse.add(position)
            for cell in filled if len(filled) <= 4 else (filled[0], filled[-1]):
                if type(cell) is str and not cell[-1].isdigit() and _TOTAL.fullmatch(cell):
                    self.labelled_totals[position] = cell
            if type(filled[0]) is str and _LIKE_A_TOTAL.match(filled[0]):
                self.like_totals[position] = filled[0]
            if sheet.delimiter and any(cells[last_heading + 1 :]):
                self.problems[position] = BadRow(None, NO_HEADING)

    def _forget_recurring_labels(self) -> None:
        """A "Max" in many rows is a name, except right below a label such as "Average"."""
        labels, uses = self.like_totals, Counter(self.like_totals.values())
        lone = {position for position, name in labels.items() if uses[name] == 1}
        self.like_totals = {i: name for i, name in labels.items() if lone & {i, i - 1}}

    def leave_out(self, positions: Iterable[int], reason: str) -> None:
        if gone := set(positions).intersection(self.used):
            self.used = [i for i in self.used if i not in gone]
            self.left_out[reason] += len(gone)

    def leave_out_totals(self, positions: Iterable[int]) -> None:
        if totals := sorted(set(positions).intersection(self.used)):
            self.leave_out(totals, "with totals")
            labels = self.like_totals | self.labelled_totals
            label = labels.get(totals[0], "the sum of the rows above")
            self.notes.append(
                f"{self.sheet.path}: left out {self.rows(totals)} ({label}): "
                "a total is not an observation."
            )

    def rows(self, positions: Sequence[int]) -> str:
        """Such as "row 4", or "rows 4-6, 9"."""
        numbers = [self.numbers[i] for i in positions]
        spans = []
        for _, group in groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0]):
            run = [number for _, number in group]
            spans.append(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)))
        return f"row{'s' * (len(numbers) > 1)} {', '.join(spans)}"

    def complain(self, position: int, column: Column, problem: str) -> None:
        self.problems.setdefault(position, BadRow(column, problem))

    def complain_where(self, wrong: NDArray[np.bool_], column: Column, problem: str) -> None:
        """A row that is already bad, or not in use, gets no further complaint."""
        for position in np.intersect1d(np.flatnonzero(wrong), self.used).tolist():
            self.complain(position, column, problem)

    def each(self, column: Column, reader: Callable[[Any], T]) -> Iterator[tuple[int, T]]:
        """Positions and their values. A cell that raises ValueError makes a bad row."""
        cells = self.cells[column.index]
        for position in self.used:
            try:
                value = reader(cells[position])
            except ValueError as error:
                self.complain(position, column, str(error))
            else:
                yield position, value

    def read(self, column: Column, reader: Callable[[Any], T]) -> dict[int, T]:
        return dict(self.each(column, reader))

    def number_reader(self, columns: Iterable[Column | None]) -> Number:
        cells = {column.index: self.cells[column.index] for column in columns if column}
        return number_reader(self.sheet, self.numbers, cells, self.how.dialect.decimal)

    def lengths(
        self,
        column: Column,
        units: Column | None,
        number: Number,
        use_flag: bool = True,
    ) -> dict[int, Length]:
        """Lengths of time. A bare number takes the unit of its row, its heading, or the flag."""
        heading, given = column.heading, self.how.duration_unit if use_flag else None
        if heading.unit and given and heading.unit != given:
            self.notes.append(
                f"Column {column.name!r} is in {heading.unit} by its heading, "
                f"so --duration-unit {given} was not applied to it."
            )
        unit = heading.unit or given
        minutes_first = has_minutes_first(heading)
        example = next(filter(has_two_parts, self.cells[column.index]), None)
        if example and not heading.clock_format:
            how, other = (
                ("minutes:seconds", "h:mm") if minutes_first else ("hours:minutes", "mm:ss")
            )
            self.notes.append(
                f"Column {column.name!r}: {example!r} and its like were read as {how}. "
                f"If they are not, add ({other}) to the heading."
            )
        found = self.read(column, lambda cell: length_under(heading, cell, number))
        for position in self.merged_with_above(column):
            self.complain(position, column, "is merged with the cell above, and would count twice")
            found.pop(position, None)
        for position, length in found.items():
            if length.unit is None:
                own = self.cells[units.index][position] if units else ""
                if units and own != "" and not unit_in(own):
                    self.complain(position, units, f"{brief(own)} is not a unit of time")
                found[position] = Length(length.value, unit_in(own) or unit)
        return found

    def merged_with_above(self, column: Column) -> list[int]:
        """The positions that share their cell in this column with an earlier row."""
        return [
            position
            for merge in self.sheet.merges
            if merge.column == column.index
            for position in range(
                bisect_right(self.numbers, merge.first_row),
                bisect_right(self.numbers, merge.last_row),
            )
        ]

    def settle(self, consequence: str = "") -> list[int]:
        """Refuse the bad rows, all at once, or leave them out. Returns their row numbers."""
        bad = [position for position in self.used if position in self.problems]
        if bad:
            listed = "".join(f"\n  {line}" for line in self._reasons(bad))
            count = f"{len(bad):,} of {len(self.used):,} rows"
            if len(bad) == len(self.used):
                raise InputError(f"no row can be read:{listed}\n{self.sheet.contents()}")
            if not self.how.skip_bad_rows:
                raise InputError(
                    f"{count} cannot be read:{listed}\n"
                    "Mend them, or go on without them with --skip-bad-rows."
                )
            self.notes.append(f"Skipped {count} that cannot be read{consequence}:{listed}")
            self.leave_out(bad, "that cannot be read")
        if not self.used:
            raise InputError(f"{self.sheet.path}: no row is an observation. {self.account()}")
        return [self.numbers[position] for position in bad]

    def _reasons(self, bad: list[int]) -> list[str]:
        """A line for each bad row, but only one for many rows that are alike."""
        all_are_bad = len(bad) == len(self.used)  # then a column is wrong, whatever each cell is
        alike = defaultdict(list)
        for position in bad:
            column, text = self.problems[position]
            reason = "" if all_are_bad else _CELL.sub("", text)
            alike[column and column.index, reason].append(position)
        lines = {}
        for first, *rest in alike.values():
            lines[first] = self._reason(first)
            if all_are_bad and rest:
                lines[first] += f"; nor can {len(rest):,} more of its cells be read"
            elif len(rest) >= _ALIKE:
                lines[first] += f"; likewise {self.rows(rest)}"
            else:
                lines |= {position: self._reason(position) for position in rest}
        return [lines[position] for position in sorted(lines)]

    def _reason(self, position: int) -> str:
        (column, text), number = self.problems[position], self.numbers[position]
        row = f"{self.sheet.path}, row {number}"
        return f"{self.sheet.place(number, column.index) if column else row}: {text}"

    def account(self) -> str:
        """What became of every row below the header."""
        total = len(self.used) + self.left_out.total()
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
        return f"Used {len(self.used):,} of {total:,} rows" + (
            f"; left out {reasons}." if reasons else "."
        )
