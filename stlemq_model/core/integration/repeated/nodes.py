"""The expectations of `Gaussians` over the first failure, as sums over fixed nodes in log time."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr, Vector
from stlemq_model.core.distributions import Exponential
from stlemq_model.core.integration.curves import FLOOR, FailureCurves
from stlemq_model.core.integration.layout import Part
from stlemq_model.core.integration.lives import Density
from stlemq_model.core.integration.quadrature import Design

from .dips import DipSolver, grid_size
from .first_failure import FirstFailure
from .gaussians import Gaussians
from .interpolation import resampled

_STRETCHES = (0.01, 1.5, 3, 4.5, 6, 8, 11)


@dataclass(frozen=True, eq=False)
class FailureNodes(Part):
    """Distances in log time below the end of the run, or below `cut` if no life lasts so long."""

    density: Density
    cut: float
    offsets: Array
    log_weights: Array

    def sums(
        self, ops: Algebra, functions: Gaussians, w: Expr, log_span: Expr
    ) -> tuple[Expr, Expr, Vector]:
        """The nodes' chance, and the expectations of the share missing and of each function.

        Runs are to gain exp(log_span).
        """
        end = ops.share(self.cut - ops.log_beyond_one(ops.exp(self.cut - w)))
        past = ops.share(w - end)
        common, density = self.density(ops, end)

        def terms(offset: Expr, log_weight: Expr) -> list[Expr]:
            mass = ops.share(ops.exp(common + density(offset, log_weight)))
            missing = ops.share(1 - ops.exp(-offset - past))
            return [mass, mass * missing, *functions(ops, log_span + ops.log(missing), mass)]

        mass, missing, *totals = ops.sums(terms, w, self.offsets, self.log_weights)
        return mass + 1e-30, missing, ops.vector(totals)


@lru_cache(maxsize=256)
def node_design(
    curves: FailureCurves, tolerance: float, counts: tuple[int, ...]
) -> tuple[Design, float]:
    """The fewest nodes that count further dips to the tolerance, and their error.

    They are tried at a light load, where the dips follow the lives most sharply.
    """
    life, load = curves.time, 0.01
    outage = Exponential(distribution="exponential", mean=1.0)
    dips = DipSolver(life, outage, grid_size(life, outage)).at(load)
    cut, depth = _range(curves, tolerance)
    w = curves.grid(curves.centre - 3 * curves.spread, cut, 14)
    log_span = np.linspace(-4, 4, 25)[:, None, None] - math.log(load)

    def mean_early(log_missing: Array, mass: Array) -> Array:
        early = resampled(dips.log_stock, dips.early, log_span + log_missing)
        return np.asarray((early * mass).sum(axis=-1) / (mass.sum(axis=-1) + 1e-300))

    exact = FirstFailure(life, order=7).nodes(w)
    expected, failed = mean_early(exact.log_missing, exact.chance), exact.chance.sum(axis=-1)
    missing = np.exp(log_span[..., 0]) * (exact.chance * np.exp(exact.log_missing)).sum(axis=-1)
    # Errors count against all the dips, until the chance of a failure falls to FLOOR.
    sizes = 1 + expected + (dips.frequency * missing + FLOOR) / (failed + 1e-300)

    common, density = curves.density(NUMPY, w[:, None])  # it may be a fit, whose error counts too

    def error(design: Design) -> float:
        offsets, weights = design.points(depth)
        mass = np.exp(common + density(offsets, np.log(weights)))
        found = mean_early(np.log(-np.expm1(-offsets))[None], mass)
        return float(np.max(np.abs(found - expected) / sizes))

    for count in counts:
        designs = (Design(count, stretch) for stretch in _STRETCHES)
        errors = {design: error(design) for design in designs}
        best = min(errors, key=errors.__getitem__)
        if errors[best] <= tolerance:
            break
    return best, errors[best]


def _range(curves: FailureCurves, tolerance: float) -> tuple[float, float]:
    """The last log time that matters, and how far below it the first lies."""
    first, last = curves.time.log_quantiles(np.array([tolerance / 3, 30 / tolerance])).tolist()
    return last, last - first


def failure_nodes(curves: FailureCurves, design: Design, tolerance: float) -> FailureNodes:
    """The design's nodes for this life."""
    cut, depth = _range(curves, tolerance)
    offsets, weights = design.points(depth)
    return FailureNodes(curves.density, cut, offsets, np.log(weights))
