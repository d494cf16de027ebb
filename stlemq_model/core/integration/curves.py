"""The functions of one variable through which a distribution enters the model.

All take w = log y, where y is a time in the distribution's own unit.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from stlemq_model.core.algebra import NUMPY, Array
from stlemq_model.core.distributions import Distribution, Family, Weibull

from .approximation import LogOdds, fit_log_odds
from .lives import (
    Density,
    ExponentialLife,
    FamilyDensity,
    FittedDensity,
    FittedLife,
    Life,
    OwnDensity,
    WeibullChance,
)

# A quantity is computed to the relative tolerance until it falls to this share of its full size.
FLOOR = 1e-4


class Curves:
    """One distribution at one tolerance. Fits are made when first needed."""

    def __init__(self, time: Distribution, tolerance: float) -> None:
        self.time, self.tolerance = time, tolerance
        low, self.centre, high = time.log_quantiles(np.array([1 / 3, 1, 3])).tolist()
        self.spread = max(high - low, 1e-3)
        self._fits: dict[tuple[str, int], LogOdds] = {}

    def grid(self, low: float, high: float, size: int) -> Array:
        """Values of w from low to high, dense where the distribution has its mass."""
        first, last = np.arcsinh((np.array([low, high]) - self.centre) / self.spread)
        return np.asarray(self.centre + self.spread * np.sinh(np.linspace(first, last, size)))

    @cached_property
    def w(self) -> Array:
        """Where the curves are sampled: the grid, and ever closer to each corner."""
        closing = np.geomspace(1e-7, self.spread, 60)
        near = [math.log(y) + side * closing for y in self.time.corners for side in (-1, 1)]
        return np.sort(np.concatenate([self.grid(self.centre - 36, self.centre + 42, 601), *near]))

    def beyond(self, size: Array, level: float) -> float:
        """The w past which `size`, given on the grid, stays below `level`."""
        end = self.w[min(np.flatnonzero(size >= level)[-1] + 1, len(self.w) - 1)]
        last = self.time.corners[-1:]
        if len(last) and not self.time.partial(0, last)[1][0]:
            end = min(end, math.log(last[0]))
        return float(end)


class FailureCurves(Curves):
    """The standard failure time Y, against a run of length y."""

    @cached_property
    def cut(self) -> float:
        """No failure to speak of comes later than this w."""
        weight = np.exp(np.clip(self.w - self.centre, 0, 7))  # late failures count for more
        return self.beyond(weight * self.time.partial(0, np.exp(self.w))[1], self.tolerance / 10)

    def life(self, orders: int) -> tuple[Life, float]:
        """The first `orders` moments as algebra, and their worst relative error."""
        if self.time.memoryless:
            return ExponentialLife(), 0.0
        closed = [WeibullChance(self.time.shape)] if isinstance(self.time, Weibull) else []
        fits = [self._lost_fit(n) for n in range(len(closed), orders)]
        return FittedLife((*closed, *fits)), max(fit.error for fit in fits)

    def _lost_fit(self, n: int) -> LogOdds:
        if ("lost", n) not in self._fits:
            y = np.exp(self.w)
            failed, survived = self.time.partial(0, y)
            shift = sum(
                math.comb(n, j) * self.time.partial(j, y)[0] / (-y) ** j for j in range(1, n + 1)
            )
            # A short run makes a short cycle, so errors must shrink with it. A long run multiplies
            # the complements.
            early = 1 / (1 + np.exp(self.centre - self.w))
            late = 1 / (1 + np.exp(self.w - self.centre))
            curve = self.w, np.maximum(failed + shift, 0), survived - shift
            fit = fit_log_odds(*curve, (FLOOR * early, FLOOR * late), self.tolerance)
            for coarse in (1e-6, 1e-5, 1e-4):
                if fit.error > 100 * coarse:
                    # No fit follows a corner that closely. Settle for less, and own up to it.
                    rough = fit_log_odds(*curve, (early, late), coarse)
                    rough = replace(rough, error=20 * max(rough.error, coarse))
                    fit = min(fit, rough, key=lambda candidate: candidate.error)
            self._fits["lost", n] = fit
        return self._fits["lost", n]

    def density(self) -> Density:
        """The density as algebra, with a fit where there is no closed form."""
        if isinstance(self.time, Family):
            return FamilyDensity(type(self.time), self.time.coefficients)
        if self.time.log_density(NUMPY, 0.0):
            return OwnDensity(self.time)
        w = self.grid(self.w[0], self.cut - 1e-7, 601)
        density = self.time.density(np.exp(w))
        top = 2 * float(density.max())
        floors = (FLOOR / top / (1 + np.exp(self.centre - w)), 1.0)
        fit = fit_log_odds(w, density / top, 1 - density / top, floors, self.tolerance)
        return FittedDensity(fit, math.log(top))


class RepairCurves(Curves):
    """The standard repair time L, against stock that lasts for a time y."""

    def exact(self, n: int, w: Array) -> Array:
        """E[(L - y)+^n] / E[L^n]."""
        return self.time.excess(n, np.exp(w)) / self.time.moment(n)

    @cached_property
    def cut(self) -> float:
        """No repair to speak of outlasts this w."""
        return self.beyond(self.exact(2, self.w), self.tolerance * FLOOR / 4)

    def steps(self) -> tuple[int, Array, Array]:
        """The distribution as many small steps, each at the mean of the slice that it holds."""
        edges = np.exp(self.grid(self.centre - 12, self.cut, 3000))
        mass, moment = (-np.diff(self.time.partial(k, np.append(0, edges))[1]) for k in (0, 1))
        knots = np.clip(moment / np.maximum(mass, 1e-300), np.append(0, edges[:-1]), edges)
        return 0, knots[mass > 0], mass[mass > 0]

    def outlast(self, n: int) -> LogOdds:
        """The log odds against `exact`, for w up to the cut."""
        x = self.grid(self.w[0], self.cut, 601)
        tail = np.minimum(self.exact(n, x), 1)
        floor = FLOOR if n else FLOOR / (1 + np.exp(x))  # order 0 gets multiplied by y
        return fit_log_odds(x, 1 - tail, tail, (1.0, floor), self.tolerance / 2)
