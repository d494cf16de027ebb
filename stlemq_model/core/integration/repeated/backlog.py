"""The backlog of all dips, endless(x) - endless(S) + capped(m, S), as splines in the stock level.

`capped` has a curve in S for each load and for each factor in m. They are all mixtures of a few
curves, and only those are evaluated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Algebra, Array, Expr, Vector
from stlemq_model.core.integration.layout import Part
from stlemq_model.core.integration.lives import Life
from stlemq_model.core.integration.rational import shortened
from stlemq_model.core.integration.steps import Approach

from .refill import Levels
from .spline import DEGREE, SampledCurves, fit_spline
from .tables import Tables, Tabulated


class AtLoad(NamedTuple):
    """The polynomials in the load, and the algebra that they belong to."""

    ops: Algebra
    polynomials: Vector

    def __call__(self, weights: Array) -> Vector:
        """The value of each row of weights."""
        return self.ops.combine(weights, self.polynomials)


@dataclass(frozen=True, eq=False)
class Backlog(Part):
    """Weights on the knots. `load` stands for an axis over the polynomials in the load."""

    knots: Array
    endless: Array  # [knot, load]
    curves: Array  # [curve, knot]
    mixtures: Array  # [factor, curve, load]: the first factor is the chance of a failure

    def __call__(
        self,
        ops: Algebra,
        life: Life,
        at: Levels,
        at_load: AtLoad,
        lost: Sequence[Expr],
        factors: Sequence[Expr],
        service: bool,
    ) -> tuple[Expr, Expr]:
        """The expected area, and with `service` its downward slope."""
        degrees = (DEGREE, DEGREE - 1) if service else (DEGREE,)
        mixtures = [at_load(weights) for weights in self.mixtures]

        def terms(knot: Expr, endless: Expr, *curves: Expr) -> list[Expr]:
            to_knot, found = Approach(ops, life, at.w, at.b, at.reserve, knot), []
            for degree in degrees:
                at_threshold = ops.share(ops.power(to_knot.gap, degree))
                found.append(endless * to_knot.expected_power(degree, lost, least=1))
                found += [weight * at_threshold for weight in curves]
            return found

        def total(endless: Expr, *curves: Expr) -> Expr:
            values = ops.vector(curves)
            pairs = zip(factors, mixtures, strict=True)
            return endless + sum(factor * ops.dot(mixture, values) for factor, mixture in pairs)

        sums = ops.sums(terms, at.w, self.knots, at_load(self.endless), *self.curves)
        count = 1 + len(self.curves)
        return total(*sums[:count]), DEGREE * total(*sums[count:]) if service else 0.0


class Sizes(NamedTuple):
    """The numbers of knots and of curves to try, in turn."""

    knots: tuple[int, ...]
    curves: tuple[int, ...]


def fit_backlog(
    tables: Tables, capped: Array, to_weights: Array, tolerance: float, sizes: Sizes
) -> tuple[Backlog, float]:
    """The fit and its worst error. `to_weights` turns values at the loads into polynomials."""
    endless = _by_level(Tabulated(*(array[:, None] for array in tables.endless)), tolerance)
    values = np.concatenate([tables.one_dip.values[:, None], capped], axis=1)
    alike = np.broadcast_to(tables.one_dip.sizes[:, None], values.shape)
    at_threshold = _by_level(Tabulated(values, alike), tolerance)

    spline = fit_spline(tables.stock, [endless, at_threshold], sizes.knots)
    mixtures, miss = _few_curves(at_threshold, sizes.curves)
    by_factor = mixtures.reshape(-1, len(to_weights), mixtures.shape[1]).swapaxes(1, 2)
    backlog = Backlog(
        knots=spline.knots,
        endless=_rounded(spline.weights[0] @ to_weights, spline.precision[:, None]),
        curves=_rounded(spline.weights[1] @ mixtures, spline.precision[:, None]).T,
        mixtures=shortened(by_factor @ to_weights, 13),
    )
    return backlog, tolerance * max(spline.miss, miss)


def _by_level(table: Tabulated, tolerance: float) -> SampledCurves:
    """From [load, factor, order, stock], with a curve for each factor and load."""
    values, sizes = (a.transpose(2, 3, 1, 0).reshape(*a.shape[2:], -1) for a in table)
    return SampledCurves(values, tolerance * sizes)


def _few_curves(curves: SampledCurves, counts: tuple[int, ...]) -> tuple[Array, float]:
    """The leading singular vectors across the curves, and the worst miss of keeping only them."""
    values, allowed = (np.concatenate(array) for array in curves)
    relative = values / allowed.min(axis=1, keepdims=True)
    ranked = np.linalg.eigh(relative.T @ relative)[1][:, ::-1]
    for count in counts:
        kept = ranked[:, :count]
        miss = float(np.max(np.abs(values @ kept @ kept.T - values) / allowed))
        if miss <= 0.5:  # it adds to the spline's
            break
    return kept, miss


def _rounded(values: Array, precision: Array) -> Array:
    """Without the digits that only lengthen NL files.

    No weight becomes 0 or 1. Pyomo would drop it, and so give that machine a shape of its own.
    """
    digits = np.ceil(np.log10(np.abs(values) / precision + 1e-300)).clip(1, 17)
    rounded = shortened(values, digits)
    return np.where(rounded == 1, values, rounded)
