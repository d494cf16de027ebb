"""Which constraint or variable is to blame, when a model cannot be solved."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.formulations.pyomo.machine import Machine
from stlemq_model.formulations.pyomo.values import Evaluator
from stlemq_model.solvers_cfg.engines.nlp import Numbers

from .audit import excess_over
from .compiler.translation import ModelPoint, Translation, bounds_of

_SLACK = 1e-8  # relative: as far as IPOPT relaxes a bound
_SHORT = 1e-6  # of a plant's demand: less is a solver's tolerance


def contradiction(translation: Translation, numbers: Numbers) -> str | None:
    """Why no point can be feasible, if the bounds and the constant constraints show that."""
    return _empty_range(translation, numbers) or _failed_constant(translation, numbers)


def _empty_range(translation: Translation, numbers: Numbers) -> str | None:
    parsed = translation.parsed
    for items, bounds in (
        (parsed.variables, translation.bounds),
        (parsed.constraints, translation.limits),
    ):
        for i in np.flatnonzero(bounds.lower > bounds.upper):
            return (
                f"{items[i].name} has the lower bound {bounds.lower[i]:.10g}, "
                f"above its upper bound {bounds.upper[i]:.10g}"
            )
    whole = np.ceil(numbers.lbx - _SLACK) <= np.floor(numbers.ubx + _SLACK)
    for i in np.flatnonzero(translation.discrete & ~whole):
        return f"{parsed.variables[i].name} has no whole number between its bounds"
    for log, i in zip(parsed.logs, translation.logged, strict=True):
        if not log.moving and translation.bounds.upper[i] <= translation.origin(int(i)):
            return (
                f"{log.gap.decision.name} must exceed {translation.origin(int(i)):.10g}, the "
                "machine's demand or safety stock, but its upper bound does not"
            )
    return None


def _failed_constant(translation: Translation, numbers: Numbers) -> str | None:
    parsed = translation.parsed
    held = bounds_of(parsed.fixed, lambda variable: getattr(variable, "bounds", (None, None)))
    for variable, lower, upper in zip(parsed.fixed, *held, strict=True):
        if variable.value is not None and _misses(variable.value, lower, upper):
            return f"{variable.name} is fixed at {variable.value}, outside [{lower:g}, {upper:g}]"

    constant = np.flatnonzero(~translation.program.live_rows[1 : 1 + len(parsed.constraints)])
    if constant.size:
        values = (translation.program.nlp.rows(numbers.x0, numbers.p) / translation.row_scales)[1:]
        for i in constant:
            lower, upper = translation.limits.lower[i], translation.limits.upper[i]
            if _misses(values[i], lower, upper):
                return (
                    f"{parsed.constraints[i].name} has no free variable, and its value "
                    f"{values[i]:.10g} is outside [{lower:g}, {upper:g}]"
                )
    return None


def _misses(value: float, lower: float, upper: float) -> bool:
    value, lower, upper = float(value), float(lower), float(upper)  # NumPy's warn of inf - inf
    return excess_over(value, lower, upper) > _SLACK * max(abs(value), 1)


def undefined(translation: Translation, numbers: Numbers, x: Array) -> str | None:
    """The first row whose value or derivatives are not finite at x."""
    nlp, parsed = translation.program.nlp, translation.parsed
    values = nlp.rows(x, numbers.p)
    for row in np.flatnonzero(~np.isfinite(values)):
        return f"{parsed.row_name(int(row))} is {values[row]}"

    free = numbers.lbx < numbers.ubx
    rows, columns, slopes = nlp.slopes(x, numbers.p)
    for k in np.flatnonzero(free[columns] & ~np.isfinite(slopes)):
        names = parsed.row_name(int(rows[k])), parsed.variables[columns[k]].name
        return f"the slope of {names[0]} in {names[1]} is {slopes[k]}"

    hessian = nlp.hessian(x, numbers.p, 1, np.ones(len(numbers.lbg)))
    for i, j, value in zip(*hessian.sparsity().get_triplet(), hessian.nonzeros(), strict=True):
        if free[i] and free[j] and not np.isfinite(value):
            return f"the curvature in {parsed.variables[i].name} is {value}"
    return None


def worst_row(translation: Translation, numbers: Numbers, x: Array) -> str | None:
    """The row that the solver is furthest from meeting, in its own scaling."""
    values = translation.program.nlp.rows(x, numbers.p)[1:]
    excesses = np.fmax(numbers.lbg - values, values - numbers.ubg)
    if not (excesses > 0).any():
        return None
    worst = int(np.nanargmax(excesses))
    excess = excesses[worst] / translation.row_scales[1 + worst]
    return f"{translation.parsed.row_name(1 + worst)} is violated by {excess:.3g}"


def meaningless_policy(
    machines: Sequence[Machine], translation: Translation, point: ModelPoint
) -> str | None:
    """A rate below its machine's demand, or a threshold below its safety stock.

    A shared or rewritten bound may allow either.
    """
    parsed = translation.parsed
    if len(parsed.logs) == 2 * len(machines):  # each gap is an exponential
        return None
    values = dict(zip(map(id, parsed.variables), point.values.tolist(), strict=True))

    def read(machine: Machine, variable: Any) -> float | None:
        value = values.get(id(variable), variable.value)
        return None if value is None else float(value) * machine.unit(variable)

    for machine in machines:
        policy, evaluate = machine.decisions(), Evaluator(partial(read, machine))
        for decision, origin, name in (
            (policy.rate, machine.demand(), "a demand of {:.6g} that it serves"),
            (policy.threshold, machine.safety_stock(), "its safety stock of {:.6g}"),
        ):
            if decision is None or not (id(decision) in values or decision.fixed):
                continue
            if evaluate(decision) < evaluate(origin) - _SHORT * machine.plant.demand_rate:
                return (
                    f"{decision.name} is below {name.format(evaluate(origin))}, where a "
                    "machine's figures mean nothing; add a constraint that keeps it above"
                )
    return None
