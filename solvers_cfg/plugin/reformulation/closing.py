"""A little slack in the constraints by which a binary variable closes a machine.

With `open` at 0, `0 <= share <= 600 * open` has no interior, which IPOPT needs. IPOPT's own remedy
is to relax every bound, but that would let the share go below 0, where the cost has a kink. And
`threshold <= 5000 * open` cannot be met at all, as a threshold has a tiny positive lower bound. So
just these constraints are relaxed, by at most half of what the final check allows.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.formulations.pyomo.gaps import is_variable
from stlemq_model.formulations.pyomo.values import Evaluator, free_variables
from stlemq_model.solvers_cfg.engines.nlp import Numbers
from stlemq_model.solvers_cfg.multistart.restarts import with_columns_held
from stlemq_model.solvers_cfg.plugin.compiler.tape import Reader
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.job import Job

_INTERIOR = 1e-9  # in a scaled constraint
_TINY = 1e-6  # a rate or threshold that a closed machine can get down to, if its bounds allow
_MARGIN = 10  # times what is needed, so that there is an interior


class _Violation(NamedTuple):
    """By how much a linear constraint is broken, with its continuous variables at their best."""

    closed: float  # with its binaries at their worst
    opened: float  # with its binaries at their best
    of_least: float  # the part of both that is due to the least rates and thresholds
    decision: Any  # one of those variables
    integers: list[tuple[Any, float]]  # the free ones, each with its best value


def with_closing_slack(job: Job, translation: Translation, numbers: Numbers) -> Numbers:
    """The numbers with such constraints relaxed. Warns of one that keeps a machine open."""
    parsed = translation.parsed
    if not translation.discrete.any() and all(v.is_continuous() for v in parsed.fixed):
        return numbers
    slack = np.zeros(len(numbers.lbg))
    if job.options.get("bound_relax_factor") == 0:
        for batch in translation.batches:
            rows = batch.rows[translation.discrete[batch.live_columns].any(axis=1)]
            slack[rows[rows > 0] - 1] = _INTERIOR
        slack[numbers.lbg == numbers.ubg] = 0

    most, kept_open = job.tolerance / 2, {}
    for place, violation in _violations(job, translation):
        if 0 < violation.closed <= most / 2:
            slack[place] = min(_MARGIN * violation.closed, most) * translation.row_scales[1 + place]
        elif violation.opened <= 0 < violation.closed <= violation.of_least:
            kept_open[place] = violation
    numbers = numbers._replace(lbg=numbers.lbg - slack, ubg=numbers.ubg + slack)
    return _kept_open(job, translation, numbers, kept_open) if kept_open else numbers


def _kept_open(
    job: Job, translation: Translation, numbers: Numbers, violations: dict[int, _Violation]
) -> Numbers:
    """Warn of these constraints, and hold each one's binary at the only value that it can have."""
    place, first = next(iter(violations.items()))
    others = f" (as do {len(violations) - 1} more constraints)" if len(violations) > 1 else ""
    job.warn(
        f"{translation.parsed.constraints[place].name} keeps its machine open{others}, because "
        f"{first.decision.name} cannot go below {_least_value(first.decision):.3g}; a machine "
        "closes when its demand is 0, and needs no such constraint for that"
    )
    column_of = {id(variable): i for i, variable in enumerate(translation.parsed.variables)}
    start, columns = numbers.x0.copy(), []
    for violation in violations.values():
        for variable, best in violation.integers:
            if len(violation.integers) == 1 and variable.is_binary():
                columns.append(column_of[id(variable)])
                start[columns[-1]] = round(best)
    return with_columns_held(numbers._replace(x0=start), columns)


def _violations(job: Job, translation: Translation) -> Iterator[tuple[int, _Violation]]:
    """For each linear, one-sided constraint on a rate or threshold, by its place among them all."""
    policies = (machine.decisions() for machine in job.machines)
    decisions = {id(v) for policy in policies for v in (policy.rate, policy.threshold)}
    if not decisions:
        return
    lower, upper = translation.limits
    for place in np.flatnonzero(np.isinf(lower) != np.isinf(upper)).tolist():
        sign, limit = (1, upper[place]) if math.isinf(lower[place]) else (-1, lower[place])
        body = translation.parsed.constraints[place].to_bounded_expression()[1]
        if violation := _violation(body, sign, limit, decisions):
            yield place, violation


def _violation(body: Any, sign: int, limit: float, decisions: set[int]) -> _Violation | None:
    """That of `sign * body <= sign * limit`, if it is linear and bounds a decision above."""
    evaluate = Evaluator()
    closed = opened = -sign * limit
    of_least, decision, integers = 0.0, None, []
    for node, weight in Reader({}).split(body).terms:
        factor = sign * evaluate(weight)
        if factor == 0:
            continue
        if not is_variable(node) and free_variables(node):
            return None
        if id(node) in decisions and not node.fixed and factor > 0:
            of_least, decision = of_least + factor * _least_value(node), node
            continue
        least, most = sorted(factor * end for end in _range(node, evaluate))
        opened += least
        is_integer = is_variable(node) and node.is_integer()
        closed += most if is_integer else least
        if is_integer and least < most:
            integers.append((node, least / factor))
    if decision is None:
        return None
    return _Violation(closed + of_least, opened + of_least, of_least, decision, integers)


def _range(node: Any, evaluate: Evaluator) -> tuple[float, float]:
    """The least and the greatest value of a free variable, or of a term that holds none."""
    if not free_variables(node):
        return evaluate(node), evaluate(node)
    lower, upper = node.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _least_value(decision: Any) -> float:
    return max(float(decision.lb or 0.0), _TINY)
