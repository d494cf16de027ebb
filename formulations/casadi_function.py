"""The model as CasADi functions."""

import math
from collections.abc import Iterable
from functools import lru_cache

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Algebra, Array, Expr
from stlemq_model.core.box import default_lower_limits
from stlemq_model.core.cycle import cycle
from stlemq_model.core.errors import InputError, brief, suggest
from stlemq_model.core.integration.layout import Layout
from stlemq_model.core.integration.rules import FixedRule, linked_rule
from stlemq_model.core.parameters import (
    Parameters,
    guarded,
    linked_fields,
    parameters_of,
    sustainable_rate,
)
from stlemq_model.core.plant import FREE, Plant, require_plant
from stlemq_model.core.variables import PLAIN, Form, functions


class _CasADi(Algebra):
    exp, log, sqrt = staticmethod(ca.exp), staticmethod(ca.log), staticmethod(ca.sqrt)


CASADI = _CasADi()


def emq_function(
    plant: Plant, inputs: Iterable[str] = (), extra_outputs: Iterable[str] = (), name: str = "emq"
) -> ca.Function:
    """The plant as a `casadi.Function` for SX, MX and Opti.

    Outside the plant's limits the outputs stay finite, so that a solver can find its way back, but
    they mean nothing. With repeated breakdowns and an input that moves the load, they are good to
    1e-3 up to a load of 0.9, and less exact above it.

    Args:
        plant: The machine.
        inputs: Parameter paths that become inputs of the function, in the plant's units.
        extra_outputs: Further outputs: a cost term such as `holding_cost`, or `min_rate`,
            `min_threshold` and `sustainable_rate` for the caller's constraints. Each output slows
            a mapped function, so these are left out unasked.
        name: The function's name. Functions in one generated C file need different names.

    Returns:
        A function of `rate` (P, units per time), `threshold` (S, units), `safety_stock` (r, units)
        if the plant's is "free", then each of `inputs` with "_" for ".". Its outputs are
        `cost_rate`, the other figures of an `Evaluation`, then `extra_outputs`.

    Raises:
        InputError: An input cannot be linked, an output is unknown, or CasADi cannot use the name.

    Example:
        >>> import stlemq_model as emq
        >>> from stlemq_model.casadi import emq_function
        >>> press = emq_function(emq.paper.plant(gamma=2, holding=0.01), name="press")
        >>> press.name(), round(float(press(rate=1790, threshold=7760)["cost_rate"]), 1)
        ('press', 4277.6)
    """
    if not (isinstance(name, str) and name.isascii() and ca.Function.check_name(name)):
        raise InputError(
            f"name = {brief(name)}: must start with a letter, hold only letters, digits and "
            "single underscores, and not be null, jac or hess"
        )
    paths = [inputs] if isinstance(inputs, str) else list(inputs)
    fields = linked_fields(require_plant(plant), paths)
    free = ["safety_stock"] if plant.safety_stock == FREE else []
    names = ["rate", "threshold", *free, *(path.replace(".", "_") for path in paths)]
    rate, threshold, *linked = symbols = [ca.SX.sym(name) for name in names]
    own = parameters_of(plant)
    p = own._replace(**dict(zip(free + fields, linked, strict=True)))
    figures, costs = cycle(CASADI, linked_rule(plant, fields), p, rate, threshold)

    extras = {f"{name}_cost": cost for name, cost in costs.items()} | _limits(plant, p)
    outputs = figures._asdict()
    for extra in [extra_outputs] if isinstance(extra_outputs, str) else extra_outputs:
        if extra not in extras:
            raise InputError(f"extra_outputs: {extra!r} is not one; {suggest(extra, extras)}")
        outputs[extra] = extras[extra]
    # CasADi would read an input that the caller leaves out as 0.
    fallback = [math.nan] * (2 + len(free)) + [getattr(own, field) for field in fields]
    settings = {"cse": True, "default_in": fallback}
    values = [ca.SX(value) for value in outputs.values()]
    return ca.Function(name, symbols, values, names, list(outputs), settings)


def _limits(plant: Plant, p: Parameters) -> dict[str, Expr]:
    """The limits that a caller's constraints should keep."""
    p = guarded(CASADI, p)._replace(max_threshold=CASADI.positive(p.max_threshold))
    least_rate, least_lot = default_lower_limits(p)
    least_threshold = p.safety_stock + least_lot
    if plant.min_threshold:
        least_threshold = ca.fmax(plant.min_threshold, least_threshold)
    return {
        "min_rate": ca.fmax(plant.min_rate, least_rate) if plant.min_rate else least_rate,
        "min_threshold": least_threshold,
        "sustainable_rate": sustainable_rate(plant, p),
    }


def values_of(rule: FixedRule, p: Parameters) -> Array:
    """The second argument of `objective` for one plant."""
    return np.concatenate([p, rule.numbers])


@lru_cache(maxsize=256)
def objective(layout: Layout, form: Form = PLAIN) -> ca.Function:
    """P1 for every plant whose rule has this layout: (point, values) -> `variables.functions`.

    The values are the plant's `Parameters`, then its rule's numbers.
    """
    count = len(Parameters._fields)
    point, values = ca.SX.sym("point", form.size), ca.SX.sym("p", count + layout.size)
    symbols = np.fromiter(ca.vertsplit(values), dtype=object)
    p, rule = Parameters(*symbols[:count]), layout.bind(symbols[count:])
    column = ca.vertcat(*functions(CASADI, rule, p, point, form))
    return ca.Function("cost", [point, values], [column], {"cse": True})


@lru_cache(maxsize=256)
def derivatives(layout: Layout, form: Form = PLAIN) -> ca.Function:
    """As `objective`, but with a column for each function: its value, gradient and Hessian."""
    point, values = objective(layout, form).sx_in()
    columns = []
    for value in ca.vertsplit(objective(layout, form)(point, values)):
        hessian, gradient = ca.hessian(value, point)
        columns.append(ca.vertcat(value, gradient, ca.vec(hessian)))
    return ca.Function("derivatives", [point, values], [ca.densify(ca.horzcat(*columns))])
