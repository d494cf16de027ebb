"""Problem P1 in the variables that solvers get, for one plant or for many along a last axis.

A point holds the rate P and the threshold S. A free safety stock r adds the lot's share of the
threshold, (S - r) / S. Then 0 <= r < S is a pair of bounds, and P1 keeps the form of a box. A floor
on the fill rate is its only other constraint.
"""

from typing import NamedTuple

import numpy as np

from .algebra import NUMPY, Algebra, Array, Expr
from .box import LEAST_LOT_SHARE, Box, Policy
from .cycle import cost_rate_alone, cycle
from .integration.rules import FixedRule, Integrals
from .parameters import Parameters
from .plant import FREE, Plant
from .search import floor_excess, typical_policy


class Form(NamedTuple):
    """What a plant adds to the paper's P1."""

    free: bool = False  # the safety stock is a third decision
    floor: bool = False  # there is a floor on the fill rate

    @classmethod
    def of(cls, plant: Plant) -> "Form":
        return cls(plant.safety_stock == FREE, bool(plant.min_fill_rate))

    @property
    def size(self) -> int:
        """The number of variables."""
        return 3 if self.free else 2


PLAIN = Form()


class Derivatives(NamedTuple):
    value: Expr
    gradient: Array
    hessian: Array


class Region(NamedTuple):
    """The bounds of the variables, and two points that give each variable its scale."""

    lower: Array
    upper: Array
    origin: Array  # just below `lower`: a variable is measured from here
    typical: Array

    @classmethod
    def of(cls, rule: FixedRule, p: Parameters, box: Box, form: Form) -> "Region":
        zero = np.zeros_like(p.demand_rate)
        lower = [box.min_rate, box.min_threshold, zero + LEAST_LOT_SHARE]
        upper = [box.max_rate, box.max_threshold, zero + 1]
        parts = lower, upper, [p.demand_rate, zero + p.safety_stock, zero]
        typical = point_of(typical_policy(rule, p, box), form)
        return cls(*(np.array(part[: form.size]) for part in parts), typical)  # type: ignore[call-arg]


def point_of(policy: Policy, form: Form) -> Array:
    """The solver's variables for a policy. `policy_of` is the inverse."""
    rate, threshold, safety_stock = policy
    return np.array([rate, threshold, 1 - safety_stock / threshold][: form.size], dtype=float)


def policy_of(point: Expr, p: Parameters, form: Form) -> Policy:
    return Policy(point[0], point[1], point[1] * (1 - point[2]) if form.free else p.safety_stock)


def functions(ops: Algebra, rule: Integrals, p: Parameters, point: Expr, form: Form) -> list[Expr]:
    """The cost rate, and then under a floor the `floor_excess`, which must be at most 0."""
    rate, threshold, safety_stock = policy_of(point, p, form)
    p = p._replace(safety_stock=safety_stock)
    if not form.floor:
        return [cost_rate_alone(ops, rule, p, rate, threshold)]
    figures, _ = cycle(ops, rule, p, rate, threshold)
    unfilled = ops.positive(1 - figures.fill_rate, 1e-20)
    return [figures.cost_rate, floor_excess(ops, unfilled, p.min_fill_rate)]


def numeric_derivatives(
    rule: Integrals, p: Parameters, point: Array, origin: Array, form: Form
) -> list[Derivatives]:
    """The derivatives of each of the `functions`, for many plants and without CasADi.

    The formulas are analytic, so a tiny imaginary step gives the gradient exactly (Squire and
    Trapp, 1998). The Hessian is a difference of gradients, good to about five digits.
    """
    axes = np.eye(form.size)[:, :, None]
    tiny = 1e-20 * (point - origin)
    short = np.array([1e-5, 1e-5, -1e-7])[: form.size, None] * (point - origin)  # r stays >= 0
    rows, columns = np.triu_indices(form.size)
    imaginary = 1j * axes * tiny
    steps = np.concatenate([imaginary, (axes * short)[rows] + imaginary[columns]])
    with np.errstate(all="ignore"):
        samples = functions(NUMPY, rule, p, (point + steps).swapaxes(0, 1), form)
    found = []
    for values in samples:
        gradient, moved = values.imag[: form.size] / tiny, values.imag[form.size :] / tiny[columns]
        hessian = np.empty((form.size, *gradient.shape))
        hessian[rows, columns] = hessian[columns, rows] = (moved - gradient[columns]) / short[rows]
        found.append(Derivatives(values[0].real, gradient, hessian))
    return found
