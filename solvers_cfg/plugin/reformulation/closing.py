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

from stlemq_model.formulations.pyomo.values import Evaluator, free_variables
from stlemq_model.solvers_cfg.engines.nlp import Numbers
from stlemq_model.solvers_cfg.multistart.restarts import holding
from stlemq_model.solvers_cfg.plugin.compiler.tape import Reader, kind_of
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.job import Job

_INTERIOR = 1e-9  # in a scaled constraint
_TINY = 1e-6  # a rate or threshold that a closed machine can get down to, if its bounds allow
_MARGIN = 10  # times what is needed, so that there is an interior


class _Shortfall(NamedTuple):
    """By how much a linear constraint is missed, with its continuous variables at their best."""

    closed: float  # with its binaries at their worst
    opened: float  # with its binaries at their best
    of_floors: float  # the part of both that is due to the least rates and thresholds
    decision: Any  # one of those variables
    integers: list[tuple[Any, float]]  # the free ones, each with its best value


def with_room_to_close(job: Job, translation: Translation, numbers: Numbers) -> Numbers:
    """The numbers with such constraints relaxed. Warns of one that keeps a machine open."""
    parsed = translation.parsed
    if not translation.discrete.any() and all(v.is_continuous() for v in parsed.fixed):
        return numbers
    room = np.zeros(len(numbers.lbg))
    if job.options.get("bound_relax_factor") == 0:
        for batch in translation.batches:
            rows = batch.rows[translation.discrete[batch.live_columns].any(axis=1)]
            room[rows[rows > 0] - 1] = _INTERIOR
        room[numbers.lbg == numbers.ubg] = 0

    most, kept_open = job.tolerance / 2, {}
    for place, shortfall in _shortfalls(job, translation):
        if 0 < shortfall.closed <= most / 2:
            room[place] = min(_MARGIN * shortfall.closed, most) * translation.row_scales[1 + place]
        elif shortfall.opened <= 0 < shortfall.closed <= shortfall.of_floors:
            kept_open[place] = shortfall
    numbers = numbers._replace(lbg=numbers.lbg - room, ubg=numbers.ubg + room)
    return _kept_open(job, translation, numbers, kept_open) if kept_open else numbers


def _kept_open(
    job: Job, translation: Translation, numbers: Numbers, shortfalls: dict[int, _Shortfall]
) -> Numbers:
    """Warn of these constraints, and hold each one's binary at the only value that it can have."""
    place, first = next(iter(shortfalls.items()))
    others = f" (as do {len(shortfalls) - 1} more constraints)" if len(shortfalls) > 1 else ""
    job.warn(
        f"{translation.parsed.constraints[place].name} keeps its machine open{others}, because "
        f"{first.decision.name} cannot go below {_floor(first.decision):.3g}; a machine closes "
        "when its demand is 0, and needs no such constraint for that"
    )
    column_of = {id(variable): i for i, variable in enumerate(translation.parsed.variables)}
    start, columns = numbers.x0.copy(), []
    for shortfall in shortfalls.values():
        for variable, best in shortfall.integers:
            if len(shortfall.integers) == 1 and variable.is_binary():
                columns.append(column_of[id(variable)])
                start[columns[-1]] = round(best)
    return holding(numbers._replace(x0=start), columns)


def _shortfalls(job: Job, translation: Translation) -> Iterator[tuple[int, _Shortfall]]:
    """For each linear, one-sided constraint on a rate or threshold, by its place among them all."""
    policies = (machine.decisions() for machine in job.machines)
    decisions = {id(v) for policy in policies for v in (policy.rate, policy.threshold)}
    if not decisions:
        return
    lower, upper = translation.limits
    for place in np.flatnonzero(np.isinf(lower) != np.isinf(upper)).tolist():
        sign, limit = (1, upper[place]) if math.isinf(lower[place]) else (-1, lower[place])
        body = translation.parsed.constraints[place].to_bounded_expression()[1]
        if shortfall := _shortfall(body, sign, limit, decisions):
            yield place, shortfall


def _shortfall(body: Any, sign: int, limit: float, decisions: set[int]) -> _Shortfall | None:
    """Of `sign * body <= sign * limit`. None unless it is linear, and bounds a decision above."""
    evaluate = Evaluator()
    closed = opened = -sign * limit
    of_floors, decision, integers = 0.0, None, []
    for node, weight in Reader({}).split(body).terms:
        factor = sign * evaluate(weight)
        if factor == 0:
            continue
        if not _is_variable(node) and free_variables(node):
            return None
        if id(node) in decisions and not node.fixed and factor > 0:
            of_floors, decision = of_floors + factor * _floor(node), node
            continue
        least, most = sorted(factor * end for end in _range(node, evaluate))
        opened += least
        is_integer = _is_variable(node) and node.is_integer()
        closed += most if is_integer else least
        if is_integer and least < most:
            integers.append((node, least / factor))
    if decision is None:
        return None
    return _Shortfall(closed + of_floors, opened + of_floors, of_floors, decision, integers)


def _range(node: Any, evaluate: Evaluator) -> tuple[float, float]:
    """Of a free variable, or of a term that holds none."""
    if not free_variables(node):
        return evaluate(node), evaluate(node)
    lower, upper = node.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _is_variable(node: Any) -> bool:
    return kind_of(node) == "variable"


def _floor(decision: Any) -> float:
    return max(float(decision.lb or 0.0), _TINY)
