"""The functions of one variable through which a distribution enters the model.

All take w = log y, where y is a time in the distribution's own unit.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from stlemq_model.core.algebra import Algebra, Array, Expr
from stlemq_model.core.distributions import Distribution, LogDensity, Weibull

from .approximation import LogOdds, fit_log_odds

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

    def lost(self, ops: Algebra, n: int, w: Expr) -> tuple[Expr, Expr]:
        """E[(1 - Y/y)^n; Y < y] and its complement: moments of the share of a run lost to failure.

        For n = 0 these are the chances to fail and to survive.
        """
        if not self._closed(n):
            return self._lost_fit(n).split(ops, w)
        if self.time.memoryless:
            y, scale = ops.share(ops.exp(w)), math.factorial(n)
            rest = scale * ops.phi(n, y) if n else ops.exp(-y)
            return ops.share(scale * y * ops.phi(n + 1, y)), ops.share(rest)
        shape = cast(Weibull, self.time).shape
        y = ops.share(ops.exp(-shape * ops.larger(-w, -math.log(100) / shape)))  # no overflow
        return ops.share(y * ops.phi(1, y)), ops.share(ops.exp(-y))

    def lost_error(self, n: int) -> float:
        """The worst relative error of `lost`."""
        return 0.0 if self._closed(n) else self._lost_fit(n).error

    def _closed(self, n: int) -> bool:
        return self.time.memoryless or (n == 0 and isinstance(self.time, Weibull))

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

    def log_density(self, ops: Algebra, w: Expr) -> LogDensity:
        """As `Distribution.log_density`, with a fit where there is no closed form."""
        if closed := self.time.log_density(ops, w):
            return closed
        fit, top = self._density_fit
        return lambda d, c: (c + math.log(top)) - ops.log(1 + ops.exp(-fit(ops, ops.share(w - d))))

    @cached_property
    def _density_fit(self) -> tuple[LogOdds, float]:
        w = self.grid(self.w[0], self.cut - 1e-7, 601)
        density = self.time.density(np.exp(w))
        top = 2 * float(density.max())
        floors = (FLOOR / top / (1 + np.exp(self.centre - w)), 1.0)
        return fit_log_odds(w, density / top, 1 - density / top, floors, self.tolerance), top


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

    def outlast(self, ops: Algebra, n: int, w: Expr) -> Expr:
        """The algebraic form of `exact`, for a shared w up to the cut."""
        if ("outlast", n) not in self._fits:
            x = self.grid(self.w[0], self.cut, 601)
            tail = np.minimum(self.exact(n, x), 1)
            floor = FLOOR if n else FLOOR / (1 + np.exp(x))  # order 0 gets multiplied by y
            fit = fit_log_odds(x, 1 - tail, tail, (1.0, floor), self.tolerance / 2)
            self._fits["outlast", n] = fit
        return 1 / (1 + ops.exp(self._fits["outlast", n](ops, w)))
