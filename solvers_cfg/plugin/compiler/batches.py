"""A reading's terms with the model's present numbers, in batches that take the same steps."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.formulations.pyomo.values import Evaluator, bottom_up

from .reading import Family, Index, Reading
from .steps import Steps, leaves_used
from .zero_factors import Pattern, patterns, switched


class Batch(NamedTuple):
    """Terms that one function evaluates. Each array has a row for each term."""

    key: tuple[int, Pattern, bytes]  # equal for batches of one reading that differ only in values
    steps: Steps
    rows: Index
    weights: Array
    columns: Index
    constants: Array
    parameters: Array

    @property
    def live_columns(self) -> Index:
        """Those of `columns` that the steps read."""
        return self.columns[:, leaves_used(self.steps, "variable")]


def batches_of(reading: Reading) -> list[Batch]:
    """Terms of weight 0 are left out, and so are the parts that a factor of 0 switches off."""
    evaluate = Evaluator()
    batches = []
    for number, family in enumerate(reading.families):
        weights = np.array([evaluate(weight) for weight in family.weights])
        parameters = np.array([[evaluate(p) for p in own] for own in family.parameters], float)
        alike = defaultdict(list)
        for term, pattern in enumerate(patterns(family.steps, family.constants, parameters)):
            if weights[term] != 0:
                alike[pattern].append(term)
        for pattern, members in alike.items():
            terms = np.array(members)
            batch = Batch(
                (number, pattern, terms.tobytes()),
                switched(family.steps, pattern),
                family.rows[terms],
                weights[terms],
                family.columns[terms],
                family.constants[terms],
                parameters[terms],
            )
            _refuse_missing_numbers(reading, family, terms, batch)
            batches.append(batch)
    return batches


def _refuse_missing_numbers(reading: Reading, family: Family, terms: Index, batch: Batch) -> None:
    """A NaN must not get in: a comparison or a maximum would hide it."""
    for place in np.flatnonzero(~np.isfinite(batch.weights)):
        raise _missing(reading.row_name(batch.rows[place]), family.weights[terms[place]])
    used = leaves_used(batch.steps, "parameter")
    for place, k in np.argwhere(np.isnan(batch.parameters[:, used])):
        culprit = family.parameters[terms[place]][used[k]]
        raise _missing(reading.row_name(batch.rows[place]), culprit)
    for place, _ in np.argwhere(np.isnan(batch.constants[:, leaves_used(batch.steps, "constant")])):
        raise _missing(reading.row_name(batch.rows[place]), np.nan)


def _missing(row: str, expression: Any) -> InputError:
    evaluate = Evaluator()
    culprit = next((n for n in bottom_up(expression) if not np.isfinite(evaluate(n))), None)
    if culprit is None:
        return InputError(f"{row}: it holds the number {evaluate(expression)}")
    if culprit.is_variable_type():
        return InputError(f"{row}: {culprit.name} is fixed at {culprit.value}")
    return InputError(f"{row}: {culprit} is {evaluate(culprit)}, or has no value")
