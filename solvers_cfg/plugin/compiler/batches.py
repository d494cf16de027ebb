"""A parsed model's terms with their present numbers, in batches that have the same instructions."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.formulations.pyomo.values import Evaluator, bottom_up

from .instructions import Instructions, leaves_used
from .parsing import Index, ParsedModel, TermGroup
from .zero_factors import Pattern, patterns, simplified


class TermBatch(NamedTuple):
    """Terms that one function evaluates. Each array has a row for each term."""

    key: tuple[int, Pattern, bytes]  # equal for batches of one model that differ only in values
    instructions: Instructions
    rows: Index
    weights: Array
    columns: Index
    constants: Array
    parameters: Array

    @property
    def live_columns(self) -> Index:
        """Those of `columns` that the instructions read."""
        return self.columns[:, leaves_used(self.instructions, "variable")]


def batches_of(parsed: ParsedModel) -> list[TermBatch]:
    """Terms of weight 0 are left out, and so are the parts that a factor of 0 multiplies."""
    evaluate = Evaluator()
    batches = []
    for number, group in enumerate(parsed.groups):
        weights = np.array([evaluate(weight) for weight in group.weights])
        parameters = np.array([[evaluate(p) for p in own] for own in group.parameters], float)
        alike = defaultdict(list)
        for term, pattern in enumerate(patterns(group.instructions, group.constants, parameters)):
            if weights[term] != 0:
                alike[pattern].append(term)
        for pattern, members in alike.items():
            terms = np.array(members)
            batch = TermBatch(
                (number, pattern, terms.tobytes()),
                simplified(group.instructions, pattern),
                group.rows[terms],
                weights[terms],
                group.columns[terms],
                group.constants[terms],
                parameters[terms],
            )
            _refuse_missing_numbers(parsed, group, terms, batch)
            batches.append(batch)
    return batches


def _refuse_missing_numbers(
    parsed: ParsedModel, group: TermGroup, terms: Index, batch: TermBatch
) -> None:
    """A NaN must not get in: a comparison or a maximum would hide it."""
    for place in np.flatnonzero(~np.isfinite(batch.weights)):
        raise _missing(parsed.row_name(batch.rows[place]), group.weights[terms[place]])
    used = leaves_used(batch.instructions, "parameter")
    for place, k in np.argwhere(np.isnan(batch.parameters[:, used])):
        culprit = group.parameters[terms[place]][used[k]]
        raise _missing(parsed.row_name(batch.rows[place]), culprit)
    for place, _ in np.argwhere(
        np.isnan(batch.constants[:, leaves_used(batch.instructions, "constant")])
    ):
        raise _missing(parsed.row_name(batch.rows[place]), np.nan)


def _missing(row: str, expression: Any) -> InputError:
    evaluate = Evaluator()
    culprit = next((n for n in bottom_up(expression) if not np.isfinite(evaluate(n))), None)
    if culprit is None:
        return InputError(f"{row}: it holds the number {evaluate(expression)}")
    if culprit.is_variable_type():
        return InputError(f"{row}: {culprit.name} is fixed at {culprit.value}")
    return InputError(f"{row}: {culprit} is {evaluate(culprit)}, or has no value")
