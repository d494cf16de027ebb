"""Functions of the stock that is missing at the first failure, as sums of Gaussians.

The Gaussians stand evenly in a variable that runs from 0 to 1 as the missing stock grows. One set
of them serves the dips, the stock and the backlog, so their expectations are worked out once.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr, trim
from stlemq_model.core.integration.layout import Part
from stlemq_model.core.integration.rational import least_squares

from .tables import Tables, Tabulated

SPACING = 0.4  # between the centres of neighbouring Gaussians, each exp(-(u - centre)^2)
OVERHANG = 2  # spacings by which the centres reach past each end of the variable's range
_LONGEST_RUN = 12  # of Gaussians that follow from one: a higher power of their ratio may overflow
_RANKS = (5, 7, 10, 14, 20)  # few, so that unlike machines share a layout
# Changes of variable to choose from: a power, and the log of a middle. Pyomo would drop a power
# of exactly 1 from its expressions, and so give that machine a shape of its own.
_CHANGES = (
    *((0.9999, 0.5), (0.9999, 1.1), (0.9999, 1.8), (0.9999, 2.5)),
    *((0.5, 0.5), (0.5, 1.5), (0.333, 0.5), (0.333, 2.0), (0.2, 1.0)),
)


@dataclass(frozen=True, eq=False)
class Gaussians(Part):
    """The functions exp(-(span y - centre)^2) of y = 1 / (1 + (middle / missing)^power).

    Each is taken times a constant that makes neighbours differ by one common ratio. So they cost a
    product each, and not an exponential.
    """

    count: int
    power: float
    log_middle: float

    def __call__(self, ops: Algebra, log_missing: Expr, weight: Expr = 1.0) -> list[Expr]:
        """Each function's value, times the weight."""
        u, values = self._position(ops, log_missing), []
        for first in range(0, self.count, _LONGEST_RUN):
            distance = ops.share(u - trim(SPACING * (first - OVERHANG)))
            start, ratio = weight * ops.exp(-(distance**2)), ops.exp(2 * SPACING * distance)
            values += ops.geometric(start, ratio, min(_LONGEST_RUN, self.count - first))
        return values

    def columns(self, missing: Array) -> Array:
        """Each function's values."""
        return np.transpose(self(NUMPY, np.log(missing)))

    def are_sampled_by(self, missing: Array) -> bool:
        """Whether each has a sample of its own. Else a fit could swing between samples, unseen."""
        return bool(np.diff(self._position(NUMPY, np.log(missing))).max() <= SPACING)

    def _position(self, ops: Algebra, log_missing: Expr) -> Expr:
        span = trim(SPACING * (self.count - 1 - 2 * OVERHANG))
        return ops.share(span / (1 + ops.exp(self.power * (self.log_middle - log_missing))))


class MissingFit(NamedTuple):
    """Every function of the missing stock, on one set of Gaussians."""

    gaussians: Gaussians
    early: Array  # [early or summed, Gaussian, load]
    drift: Array  # [load]: `summed` has this multiple of the missing stock besides
    factors: Array  # [factor, Gaussian]
    capped: Array  # [load, factor, order, stock]: what multiplies each factor
    miss: float  # the worst error, as a multiple of the tolerance


def fit_missing(
    tables: Tables, tolerance: float, life_spread: float, counts: tuple[int, ...]
) -> MissingFit:
    """The first of ever larger sets of Gaussians that meets the tolerance, or else the best."""
    likely_power = 0.8 / life_spread  # a wider life wants a lower power
    changes = sorted(_CHANGES, key=lambda change: abs(math.log(change[0] / likely_power)))
    fits: list[MissingFit] = []
    for count in counts:
        candidates = [Gaussians(count, *change) for change in changes]
        if gaussians := _best_gaussians(candidates, tables, tolerance / 8):
            fits.append(_on_gaussians(gaussians, tables, tolerance))
        if not gaussians or fits[-1].miss <= 1:
            break
    return min(fits, key=lambda fit: fit.miss)


def _best_gaussians(candidates: list[Gaussians], tables: Tables, goal: float) -> Gaussians | None:
    """Those that suit `early`, or None if the table is too coarse for them all."""
    misses = {}
    for gaussians in (each for each in candidates if each.are_sampled_by(tables.missing)):
        misses[gaussians] = _fit_table(gaussians.columns(tables.missing), tables.early)[1]
        if misses[gaussians] <= goal:
            break
    return min(misses, key=misses.__getitem__, default=None)


def _fit_table(columns: Array, table: Tabulated) -> tuple[Array, float]:
    """The weights of the columns at each load, and the worst relative error."""
    sizes = table.sizes.min(axis=0)[:, None]
    weights = least_squares((columns / sizes).T, table.values.T / sizes)
    return weights, float(np.max(np.abs((columns @ weights).T - table.values) / table.sizes))


def _on_gaussians(gaussians: Gaussians, tables: Tables, tolerance: float) -> MissingFit:
    columns = gaussians.columns(tables.missing)
    early, early_error = _fit_table(columns, tables.early)
    summed, summed_error = _fit_table(np.column_stack([columns, tables.missing]), tables.summed)

    factors, capped, capped_error = _low_rank(columns, tables, tolerance)
    miss = max(early_error, summed_error, capped_error) / tolerance
    weights = np.array([early, summed[:-1]])
    return MissingFit(gaussians, weights, summed[-1], factors, capped, miss)


def _low_rank(columns: Array, tables: Tables, tolerance: float) -> tuple[Array, Array, float]:
    """`capped` by its singular vectors over the missing stock: see `MissingFit`."""
    lengths, values = tables.capped.sizes.min(axis=0)[:, None], tables.capped.values
    # It is an integral over the stock, and so smooth that some of the levels speak for all.
    relative = values[..., ::3].swapaxes(0, 1) / tables.one_dip.sizes[..., ::3]
    relative = relative.reshape(len(lengths), -1) / lengths
    orthonormal, triangle = np.linalg.qr(columns / lengths)
    projected = orthonormal.T @ relative
    ranked = np.linalg.eigh(projected @ projected.T)[1][:, ::-1]
    for rank in _RANKS:
        directions = ranked[:, :rank]
        vectors = orthonormal @ directions
        if (error := np.abs(vectors @ (directions.T @ projected) - relative).max()) <= tolerance:
            break
    peaks = np.abs(vectors).max(axis=0)  # with a peak of 1, a factor passes errors on as they are
    factors = np.linalg.solve(triangle, directions / peaks).T
    capped = (vectors * peaks / lengths).T @ values.reshape(*values.shape[:2], -1)
    return factors, capped.reshape(len(values), -1, *values.shape[2:]), float(error)
