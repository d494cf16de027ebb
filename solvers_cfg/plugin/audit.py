"""The check of an answer against the model's own expressions, in the user's units.

It shares no translation with the solve: no tape, no scaling, no change of variables, and nothing
kept from an earlier solve. It applies Pyomo's own operations to Pyomo's own nodes, each once.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core.expr as ex

from stlemq_model.formulations.pyomo.values import Evaluator

from .compiler.parsing import ActiveComponents

_AGREEMENT = 1e-6  # relative, and in a constraint absolute too: far above rounding
_ROUNDING = 1e-12  # relative: what the order of operations may do to a sum or to a variable


class Audit(NamedTuple):
    """What the check found."""

    objective: float | None
    mismatches: list[str]  # messages: the solver worked on something other than the model
    violations: list[str]  # messages: the point is not feasible
    excesses: list[float]  # for each constraint, how far it is from being met

    @property
    def faults(self) -> list[str]:
        """The reasons not to call the answer a solution."""
        return self.mismatches + self.violations


class _Judge:
    """Evaluates the model at the answer, without loading it."""

    def __init__(self, variables: Sequence[Any], values: Sequence[float]) -> None:
        self._keys, self._values = [id(variable) for variable in variables], np.array(values)
        self.evaluate = self._evaluator(self._values)
        self._nearby: list[Evaluator] = []

    def _evaluator(self, values: Any) -> Evaluator:
        at: Mapping[int, float] = dict(zip(self._keys, values.tolist(), strict=True))
        return Evaluator(lambda v: v.value if v.fixed else at.get(id(v), math.nan))

    def size(self, body: Any) -> float:
        """The sum of the sizes of an expression's terms."""
        terms = body.args if isinstance(body, ex.SumExpression) else [body]
        return sum(abs(self.evaluate(term)) for term in terms)

    def agrees(self, body: Any, value: float, claimed: float, slack: float) -> bool:
        """Whether the two values differ by no more than `slack` and rounding."""
        if not math.isfinite(value):
            return False
        difference = abs(value - claimed) - slack - _AGREEMENT * abs(value)
        if difference <= 0:
            return True
        # Terms may cancel, so see what the last digits of the variables do to this value.
        if not self._nearby:
            shakes = np.random.default_rng(0).uniform(-1, 1, (4, len(self._values)))
            self._nearby = [self._evaluator(self._values * (1 + _ROUNDING * s)) for s in shakes]
        noise = max(abs(evaluate(body) - value) for evaluate in self._nearby)
        return difference <= 10 * noise + _ROUNDING * self.size(body)


def audit(
    components: ActiveComponents,
    variables: Sequence[Any],
    values: Sequence[float],
    claimed: Sequence[float],
    tolerance: float,
    objective_slack: float,
) -> Audit:
    """Check `values` of `variables`, at which the solver `claimed` these values for the rows.

    `tolerance` is the violation allowed in each constraint's own units.
    """
    judge = _Judge(variables, values)
    mismatches, violations, excesses = [], list(_outside_bounds(variables, values)), []
    objective = None
    if components.objective is not None:
        body = components.objective.expr
        objective = judge.evaluate(body)
        if not judge.agrees(body, objective, claimed[0], objective_slack):
            mismatches.append(_mismatch(components.objective, objective, claimed[0]))
    parts = [c.to_bounded_expression(evaluate_bounds=True) for c in components.constraints]
    bodies = judge.evaluate.each([body for _, body, _ in parts])
    for row, constraint in enumerate(components.constraints, start=1):
        (lower, body, upper), value = parts[row - 1], bodies[row - 1]
        if not judge.agrees(body, value, claimed[row], _AGREEMENT):
            mismatches.append(_mismatch(constraint, value, claimed[row]))
        excess = excess_over(value, lower, upper)
        excesses.append(excess)
        if excess > tolerance and excess > tolerance + _ROUNDING * judge.size(body):
            violations.append(f"{constraint.name} is violated by {excess:.3g} in the model's units")
    return Audit(objective, mismatches, violations, excesses)


def excess_over(value: float, lower: float | None, upper: float | None) -> float:
    """How far a value lies outside its bounds."""
    below = 0.0 if lower is None else lower - value
    above = 0.0 if upper is None else value - upper
    return max(0.0, below, above)


def _outside_bounds(variables: Sequence[Any], values: Sequence[float]) -> Iterable[str]:
    for variable, value in zip(variables, values, strict=True):
        if not math.isfinite(value) or excess_over(value, *variable.bounds):
            yield f"{variable.name} = {value!r} is outside its bounds {variable.bounds}"
        elif variable.is_integer() and value != round(value):
            yield f"{variable.name} = {value!r} is not a whole number"


def _mismatch(owner: Any, value: float, claimed: float) -> str:
    return f"{owner.name} is {value:.10g} at the point found, but the solver saw {claimed:.10g}"
