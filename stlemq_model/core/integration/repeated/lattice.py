"""Averages over the stock H at the first failure, for a whole grid of policies at once.

On a lattice of log stock, H and S - H lie at offsets from S whose chances depend on w alone. So the
average is one matrix, whatever the threshold, the load or the curve.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import Distribution

from .dips import DEEPEST, LOWEST, is_abrupt
from .first_failure import FirstFailure

RAREST = 1e-10  # runs that fail more rarely are given the averages of those that fail this often
FARTHEST = 60.0  # of w, either way
_STENCIL = 6  # lattice points that each value is interpolated from


class Averaging(NamedTuple):
    """`weights[i, j]` is the chance, at the i-th w, of the point `rows[j, k]` for the k-th b."""

    weights: Array
    rows: NDArray[np.intp]

    def __call__(self, curves: Array) -> Array:
        """Curves on the lattice, a column for each load, as a table with axes w, b and load."""
        return np.tensordot(self.weights, curves[self.rows], 1)


class Lattice:
    """Samples of w and b, and `points` of log stock, `step` apart, that include those of b.

    `sparseness` spaces the samples further apart.
    """

    def __init__(
        self, life: Distribution, repair: Distribution, step: float, sparseness: float = 1.0
    ) -> None:
        self.step = step
        lowest = math.floor((LOWEST - 8) / step)
        self.points = np.asarray(step * np.arange(lowest, math.ceil(DEEPEST / step) + 1))
        b = spaced(1.0, 2.0, sparseness * step, self.points[0], self.points[-1])[0]
        self._columns = np.unique(np.rint(b / step).astype(int)) - lowest
        self.b = self.points[self._columns]

        # Nodes in the log of the stock gained, for integrals over all dips from some level up.
        # A repair time's corners lie near one mean outage, and need close nodes there.
        width, spacing = (0.8, min(0.35 * step, 0.03)) if is_abrupt(repair) else (2.0, 0.8 * step)
        self.gain, weights = spaced(0.0, width, spacing, LOWEST, DEEPEST)
        self.gain_weights = weights * np.exp(self.gain)

        rarest, low, centre, high = life.log_quantiles(np.array([RAREST, 1 / 3, 1, 3]))
        width = min(high - low, 2.0)
        self.w = spaced(centre, width, sparseness * width / 8, -FARTHEST, FARTHEST)[0]
        self.failed = life.partial(0, np.exp(self.w))[0]
        self._nodes = FirstFailure(life, order=16).nodes(np.maximum(self.w, rarest))
        self._chance = self._nodes.chance / self._nodes.chance.sum(axis=1, keepdims=True)
        self.mean_missing = np.sum(self._chance * np.exp(self._nodes.log_missing), axis=1)
        self.at_missing = self._averaging(self._nodes.log_missing)  # the mean at S - H

    def at_failure(self, shift: Array) -> Averaging:
        """The mean at H, with the threshold at b + shift for each w."""
        return self._averaging(self._nodes.log_reached + shift[:, None])

    def _averaging(self, offset: Array) -> Averaging:
        """Spread each node's chance over the lattice points around it, by Lagrange's formula."""
        likely = offset[self._chance > 1e-8]  # the other nodes may as well move in among these
        position = np.clip(offset, likely.min(), likely.max()) / self.step
        first = np.floor(position).astype(int) - (_STENCIL // 2 - 1)
        offsets = np.arange(first.min(), first.max() + _STENCIL)
        cells = first - offsets[0] + len(offsets) * np.arange(len(self.w))[:, None]
        distances = [position - first - point for point in range(_STENCIL)]
        weights = np.zeros(len(self.w) * len(offsets))
        for point in range(_STENCIL):
            others = [other for other in range(_STENCIL) if other != point]
            share = math.prod(distances[other] / (point - other) for other in others)
            amounts = (self._chance * share).ravel()
            weights += np.bincount((cells + point).ravel(), amounts, len(weights))
        rows = np.clip(offsets[:, None] + self._columns, 0, len(self.points) - 1)
        return Averaging(weights.reshape(len(self.w), -1), rows)


def spaced(
    centre: float, width: float, spacing: float, low: float, high: float
) -> tuple[Array, Array]:
    """Samples from low to high, with their weights in the trapezoid rule.

    They are `spacing` apart at the centre, and ever further beyond `width`.
    """
    first, last = np.arcsinh((np.array([low, high]) - centre) / width)
    even = np.linspace(first, last, math.ceil((last - first) * width / spacing) + 1)
    return centre + width * np.sinh(even), width * np.cosh(even) * (even[1] - even[0])
