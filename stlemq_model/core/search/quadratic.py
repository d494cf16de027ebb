"""Quadratic models in two or three variables, and their minima in a box, for many at once.

The variables run along the first axes, and the models along the last.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .objective import Index


class Quadratic(NamedTuple):
    """value + gradient' d + d' hessian d / 2, for a step d."""

    value: Array
    gradient: Array
    hessian: Array

    def change(self, step: Array) -> Array:
        """What a step adds to the value."""
        bend = np.einsum("ij...,j...->i...", self.hessian, step)
        return np.asarray((step * (self.gradient + bend / 2)).sum(axis=0))

    def select(self, which: Index) -> "Quadratic":
        return Quadratic(*(part[..., which] for part in self))

    def where(self, mask: Index, otherwise: "Quadratic") -> "Quadratic":
        return Quadratic(*(np.where(mask, *parts) for parts in zip(self, otherwise, strict=True)))


class Halfspace(NamedTuple):
    """The steps d with value + gradient' d <= 0."""

    value: Array
    gradient: Array


def least_in_box(
    model: Quadratic, low: Array, high: Array, limit: Halfspace | None = None
) -> tuple[Array, Array]:
    """The step from `low` to `high` that lowers each model most, and the multiplier of `limit`.

    The model need not be convex. Its minimum is a stationary point of some face of the box, on
    the plane of the limit or off it, and there are so few faces that all are tried. A step that
    starts uphill is taken only to get back within the limit, since the search is a local one.
    """
    side = _faces(len(low))
    free = side == 0
    on_bounds = np.where(free, 0.0, np.where(side < 0, low[:, None], high[:, None]))
    gradient, hessian = model.gradient[:, None], model.hessian[:, :, None]
    system = np.where(free[:, None], hessian, np.eye(len(low))[:, :, None, None])
    steps = solve_small(system, np.where(free, -gradient, on_bounds))
    multipliers = np.zeros(steps.shape[1:])
    allowed, outside = np.array([True]), np.array([False])  # by the limit; where the step starts
    if limit is not None:
        normal = limit.gradient[:, None]
        response = solve_small(system, np.where(free, -normal, 0.0))  # to a unit of the multiplier
        excess = limit.value + (normal * steps).sum(axis=0)
        needed = -excess / (normal * response).sum(axis=0)
        steps = np.concatenate([steps, steps + needed * response], axis=1)
        multipliers = np.concatenate([multipliers, np.maximum(needed, 0)])
        allowed, outside = np.concatenate([excess <= 0, np.isfinite(needed)]), limit.value > 0
    inside = ((low[:, None] <= steps) & (steps <= high[:, None])).all(axis=0)
    downhill = (gradient * steps).sum(axis=0) <= 0
    change = Quadratic(model.value, gradient, hessian).change(steps)
    change = np.where(inside & allowed & (downhill | outside), change, np.inf)
    best, each = change.argmin(axis=0), np.arange(low.shape[1])
    exists = change[best, each] < np.where(outside, np.inf, 0)
    return np.where(exists, steps[:, best, each], 0), np.where(exists, multipliers[best, each], 0)


@cache
def _faces(size: int) -> Array:
    """By variable and face: -1 on its lower bound, 1 on its upper one, and 0 where it is free."""
    return np.array(list(product((0, -1, 1), repeat=size))).T[:, :, None]


def solve_small(matrix: Array, vector: Array) -> Array:
    """Gaussian elimination. NumPy's is slow on tiny systems, and stops at a singular one."""
    rows, right, size = list(matrix), list(vector), len(vector)
    for i in range(size):
        for j in range(size):
            if j != i:
                factor = rows[j][i] / rows[i][i]
                rows[j], right[j] = rows[j] - factor * rows[i], right[j] - factor * right[i]
    return np.array([right[i] / rows[i][i] for i in range(size)])
