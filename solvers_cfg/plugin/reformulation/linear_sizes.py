"""Sizes for a host's variables and constraints, from the linear constraints that hold them.

In `sum(shares) == order + inventory`, the constraint and the inventory get the size of a share.
Left at 1, the inventory would hardly move in a step of IPOPT, which damps all variables alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.solvers_cfg.plugin.compiler.batches import TermBatch
from stlemq_model.solvers_cfg.plugin.compiler.parsing import Index, ParsedModel

_MOST_PASSES = 5  # how many constraints away from a machine a size is passed on


class _Terms(NamedTuple):
    """Terms that are a multiple of one variable, with the size of that multiple."""

    rows: Index
    columns: Index
    coefficients: Array

    def select(self, which: Index) -> "_Terms":
        return _Terms(*(part[which] for part in self))


def pass_sizes_on(
    parsed: ParsedModel, batches: Sequence[TermBatch], variables: Array, rows: Array
) -> None:
    """Fill in the sizes that are NaN, as far as they follow. Row 0 is the objective.

    A linear constraint has the size of its largest known term. A variable that stands only in such
    constraints and in the objective has the least size at which it is as large as one of them.
    """
    terms, linear_rows, linear_columns = _linear_part(parsed, batches)
    in_objective, terms = terms.select(terms.rows == 0), terms.select(linear_rows[terms.rows])
    most = np.full(len(variables), np.inf)
    np.minimum.at(most, in_objective.columns, rows[0] / in_objective.coefficients)
    usual = np.zeros(len(variables))  # a machine that never rests starts with next to no stock
    usual[len(usual) - len(parsed.logs) :] = [log.gap.size for log in parsed.logs]

    for _ in range(_MOST_PASSES):
        sizes = terms.coefficients * np.maximum(variables, usual)[terms.columns]
        largest = np.full(len(rows), np.nan)
        np.fmax.at(largest, terms.rows, sizes)
        np.copyto(rows, largest, where=np.isnan(rows))
        least = np.full(len(variables), np.nan)
        np.fmin.at(least, terms.columns, largest[terms.rows] / terms.coefficients)
        new = np.isnan(variables) & ~np.isnan(least) & linear_columns
        if not new.any():
            return
        variables[new] = np.minimum(least, most)[new]


def _linear_part(parsed: ParsedModel, batches: Sequence[TermBatch]) -> tuple[_Terms, Index, Index]:
    """The linear terms, the constraints made of them alone, and the columns that are in no other.

    A constraint that holds an integer does not count, as its big M says nothing about sizes.
    """
    count = len(parsed.variables)
    discrete = np.array([not variable.is_continuous() for variable in parsed.variables], bool)
    linear_rows = np.arange(len(parsed.row_owners)) <= len(parsed.constraints)
    linear_columns = np.ones(count, dtype=bool)
    found = [_Terms(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for batch in batches:
        columns = batch.live_columns
        if _is_one_variable(batch, first_log=count - len(parsed.logs)):
            found.append(_Terms(batch.rows, columns[:, 0], np.abs(batch.weights)))
            linear_rows[batch.rows[discrete[columns[:, 0]]]] = False
        elif columns.size:
            linear_rows[batch.rows] = linear_columns[columns] = False
    linear_rows[0] = False
    terms = _Terms(*map(np.concatenate, zip(*found, strict=True)))
    linear_columns[terms.columns[(terms.rows > 0) & ~linear_rows[terms.rows]]] = False
    return terms, linear_rows, linear_columns


def _is_one_variable(batch: TermBatch, first_log: int) -> bool:
    """As the user wrote it: the solver reads a logged decision as the exp of its column."""
    operations = [instruction.operation for instruction in batch.instructions[:3]]
    if operations == ["variable", "exp"]:
        return bool((batch.live_columns >= first_log).all())
    return operations == ["variable"]
