"""Fitting the functions of one variable through which a distribution enters the model.

All take w = log y, where y is a time in the distribution's own unit. A family's shapes are cut into
fixed bands. The shape in the middle of a band is fitted afresh, and every other starts from its
poles, so what a plant gets depends on its own shape and on no plant before it.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, Self, cast

import numpy as np
from scipy import special

from stlemq_model.core.algebra import NUMPY, Array, Expr
from stlemq_model.core.distributions import Distribution, Exponential, Weibull
from stlemq_model.core.random_time import Family

from . import lives
from .rational import Rational, RationalFit, Target, fit_afresh, fit_near

# A quantity is computed to the relative tolerance until it falls to this share of its full size.
FLOOR = 1e-4
BANDS_PER_OCTAVE = 3
# The middle of a band is fitted to this share of the tolerance, so that its poles serve all of it.
_MIDDLE_GOAL = 0.4
_LIFT = 0.1  # of the error allowed: added to a chance to keep its log moderate
_HIGH_ORDER = 4  # from here on, `lost` stands once for each knot of a spline: every bump counts
_EXPONENTIAL = Exponential(distribution="exponential", mean=1.0)


def band_middle(time: Distribution) -> Distribution | None:
    """The member of the family in the middle of this shape's band; None if there is no band."""
    if time.memoryless:
        return _EXPONENTIAL
    if not isinstance(time, Family) or time.shape_key is None:
        return None
    return _member(
        type(time), math.ceil(BANDS_PER_OCTAVE * math.log2(getattr(time, time.shape_key)))
    )


@lru_cache(maxsize=256)
def _member(family: type[Family], band: int) -> Distribution:
    shape = 2 ** ((band - 0.5) / BANDS_PER_OCTAVE)
    keys: dict[str, Any] = {str(family.scale_key): 1.0, str(family.shape_key): shape}
    return family.model_construct(distribution=family.__name__, **keys)


class Curves:
    """One distribution at one tolerance."""

    def __init__(self, time: Distribution, tolerance: float, is_middle: bool = False) -> None:
        self.time, self.tolerance, self.is_middle = time, tolerance, is_middle
        low, self.centre, high = time.log_quantiles(np.array([1 / 3, 1, 3])).tolist()
        self.spread = max(high - low, 1e-3)
        self._fits: dict[tuple[Any, ...], RationalFit] = {}

    @classmethod
    def of(cls, time: Distribution, tolerance: float) -> Self:
        """The curves of a distribution. Those of the exponential are worked out only once."""
        if time.memoryless:
            return cls._shared(_EXPONENTIAL, tolerance)
        return cls(time, tolerance)

    @classmethod
    def _shared(cls, time: Distribution, tolerance: float) -> Self:
        return cast(Self, _middle_curves(cast(Hashable, cls), time, tolerance))

    @cached_property
    def middle(self) -> Self | None:
        """The curves in the middle of this shape's band."""
        if self.is_middle:
            return self
        time = band_middle(self.time)
        return None if time is None else self._shared(time, self.tolerance)

    def grid(self, low: float, high: float, size: int) -> Array:
        """Values of w from low to high, dense where the distribution has its mass."""
        first, last = (math.asinh((end - self.centre) / self.spread) for end in (low, high))
        steps = first + (last - first) / (size - 1) * np.arange(size)
        return np.asarray(self.centre + self.spread * np.sinh(steps))

    @cached_property
    def w(self) -> Array:
        """Where the curves are sampled: the grid, and ever closer to each corner."""
        points = [self.grid(self.centre - 36, self.centre + 42, 601)]
        for corner in self.time.corners:
            closing = np.geomspace(1e-7, self.spread, 60)
            points += [math.log(corner) - closing, math.log(corner) + closing]
        return np.sort(np.concatenate(points))

    def beyond(self, size: Array, level: float) -> float:
        """The w past which `size`, given on the grid, stays below `level`."""
        end = self.w[min(np.flatnonzero(size >= level)[-1] + 1, len(self.w) - 1)]
        last = self.time.corners[-1:]
        if len(last) and self.time.tail(0, last)[0] < 1e-15:
            end = min(end, math.log(last[0]))
        return float(end)

    def fitted(self, target: Callable[[Self, int], Target], n: int) -> RationalFit:
        """The fit of `target(self, n)`, from the poles of the band if there is one."""
        if (target, n) not in self._fits:
            with np.errstate(all="ignore"):
                if self.is_middle or self.middle is None:
                    fit = fit_afresh(target(self, n), _MIDDLE_GOAL if self.is_middle else 1.0)
                else:
                    fit = fit_near(target(self, n), self.middle.fitted(target, n))
            self._fits[target, n] = fit
        return self._fits[target, n]


@lru_cache(maxsize=256)
def _middle_curves(kind: Any, time: Distribution, tolerance: float) -> Any:
    return kind(time, tolerance, is_middle=True)


class FailureCurves(Curves):
    """The standard failure time Y, against a run of length y."""

    def __init__(self, time: Distribution, tolerance: float, is_middle: bool = False) -> None:
        super().__init__(time, tolerance, is_middle)
        self._shares: dict[int, Array] = {}  # `_completed`, by order

    @cached_property
    def chances(self) -> tuple[Array, Array]:
        """To fail and to survive, on the grid."""
        return self.time.partial(0, np.exp(self.w))

    @cached_property
    def cut(self) -> float:
        """No failure to speak of comes later than this w."""
        weight = np.exp(np.clip(self.w - self.centre, 0, 7))  # late failures count for more
        return self.beyond(weight * self.chances[1], self.tolerance / 10)

    @cached_property
    def power(self) -> float:
        """The curves are fitted in y to this power, which is lower for a wide distribution."""
        spread = (self.middle or self).spread
        return 0.5 if spread < 0.7 else 0.25 if spread < 1.15 else 0.125

    def life(self, orders: int, bumps: Sequence[int] = ()) -> tuple[lives.Life, float]:
        """A `Life` that has `lost` for each n below `orders`, and its worst error.

        With `bumps`, each order is padded to so many terms, so that more machines share a layout.
        """
        if self.time.memoryless:
            return lives.ExponentialLife(), 0.0
        closed = [lives.WeibullChance(self.time.shape)] if isinstance(self.time, Weibull) else []
        padded, errors = [], []
        for n in range(len(closed), orders):
            curve, error = self._lost(n)
            padded.append(replace(curve, rational=curve.rational.padded(bumps[n] if bumps else 0)))
            errors.append(error)
        return lives.FittedLife((*closed, *padded)), max(errors)

    def run(self) -> tuple[lives.Life, float]:
        """As `life`, where only `Life.run` is wanted. That allows a shorter form."""
        time = self.time
        if isinstance(time, Weibull) and not time.memoryless and time.shape <= lives.STEEPEST:
            first, second = (self.fitted(FailureCurves._weibull_target, n) for n in (1, 2))
            if (miss := max(first.miss, second.miss)) <= 1:
                chance, curves = lives.WeibullChance(time.shape), (first.function, second.function)
                return lives.WeibullLife(chance, curves), miss * self.tolerance
        return self.life(3)

    @cached_property
    def density(self) -> lives.Density:
        """The density as algebra, with a fit where there is no closed form."""
        if isinstance(self.time, Family):
            return lives.FamilyDensity(type(self.time), self.time.coefficients)
        if self.time.log_density(NUMPY, 0.0):
            return lives.OwnDensity(self.time)
        w = self.grid(self.w[0], self.cut - 1e-7, 601)
        density = self.time.density(np.exp(w))
        top = 2 * float(density.max())

        def fitted(floor: float, tolerance: float) -> RationalFit:
            floors = (floor / top / (1 + np.exp(self.centre - w)), 1.0)
            target = self._log_odds(w, density / top, 1 - density / top, floors, tolerance)
            with np.errstate(all="ignore"):
                return fit_afresh(target._replace(top=1.01 * target.x[-1]))

        fit = fitted(FLOOR, self.tolerance)
        if fit.miss * self.tolerance > 1e-2:
            # To follow a density down to 0 at a corner, the fit has given up the bulk of it.
            fit = fitted(1.0, 1e-4)
        return lives.FittedDensity(lives.LogOdds(fit.function, self.power), math.log(top))

    def _lost(self, n: int) -> tuple[lives.LogOdds, float]:
        fit = self.fitted(FailureCurves._lost_target, n)
        function, error = fit.function, max(fit.miss, _LIFT) * self.tolerance
        for coarse in (1e-6, 1e-5, 1e-4):
            if error > 100 * coarse:
                # No fit follows a corner that closely. Take a looser fit, and report its error.
                with np.errstate(all="ignore"):
                    rough = fit_afresh(self._lost_target(n, 1.0, coarse))
                if (rough_error := 20 * coarse * max(rough.miss, 1)) < error:
                    function, error = rough.function, rough_error
        return lives.LogOdds(function, self.power), error

    def _completed(self, n: int) -> Array:
        """E[(Y / y)^n; Y < y] on the grid. Every higher order of `lost` needs it again."""
        if n not in self._shares:
            y = np.exp(self.w)
            self._shares[n] = self.time.partial(n, y)[0] / y**n
        return self._shares[n]

    def _lost_target(self, n: int, floor: float = FLOOR, tolerance: float = 0.0) -> Target:
        failed, survived = self.chances
        shift = sum((-1) ** j * math.comb(n, j) * self._completed(j) for j in range(1, n + 1))
        # A short run makes a short cycle, so errors must shrink with it. A long run multiplies
        # the complements.
        early = 1 / (1 + np.exp(self.centre - self.w))
        late = 1 / (1 + np.exp(self.w - self.centre))
        curve = self.w, np.maximum(failed + shift, 0), survived - shift
        target = self._log_odds(*curve, (floor * early, floor * late), tolerance or self.tolerance)
        return target if n < _HIGH_ORDER else target._replace(multiple=1)

    def _log_odds(
        self, w: Array, f: Array, rest: Array, floors: tuple[Expr, Expr], tolerance: float
    ) -> Target:
        """For `LogOdds`: f to within tolerance * (f + floors[0]), and rest = 1 - f likewise."""
        allowed = (1 - _LIFT) * tolerance * np.minimum(f + floors[0], rest + floors[1])
        f_up, rest_up = f + _LIFT * tolerance * floors[0], rest + _LIFT * tolerance * floors[1]

        y, weight = np.log(f_up / rest_up) - w, np.maximum(f_up * rest_up / allowed, _LIFT)
        return Target(np.exp(self.power * w), y, weight, math.exp(self.power * self.centre))

    def _weibull_target(self, n: int) -> Target:
        """R of `WeibullLife`, as accurate as `_lost_target` would make the same moment."""
        assert isinstance(self.time, Weibull)
        x, power = _WEIBULL_X, n / self.time.shape
        part = special.gamma(1 + power) * special.gammainc(1 + power, x) * x**-power
        kept, lost = np.exp(-x) + part, -np.expm1(-x) - part
        log_kept = np.where(lost < 0.5, np.log1p(-lost), np.log(kept))
        R = np.expm1(-log_kept / power) / x
        early = 1 / (1 + np.exp(self.centre) * x ** (-1 / self.time.shape))
        allowed = self.tolerance * np.minimum(1, (lost + FLOOR * early) / kept)
        return Target(x, R, power * x / (1 + x * R) / allowed)


_WEIBULL_X = np.append(np.sinh(np.linspace(1e-3, 6, 140)), 200 * np.geomspace(1.1, 1e10, 41))


class RepairCurves(Curves):
    """The standard repair time L, against stock that lasts for a time y."""

    @cached_property
    def moments(self) -> tuple[float, float, float]:
        """E[L^n] for n = 0, 1 and 2."""
        return 1.0, self.time.moment(1), self.time.moment(2)

    def exact(self, w: Array) -> list[Array]:
        """E[(L - y)+^n] / E[L^n] for n = 0, 1 and 2."""
        y = np.exp(w)
        if self.time.memoryless:
            return [np.exp(-y)] * 3
        excesses = self.time.excesses(2, y)
        return [excess / moment for excess, moment in zip(excesses, self.moments, strict=True)]

    @cached_property
    def on_grid(self) -> list[Array]:
        """`exact` at `w`."""
        return self.exact(self.w)

    @cached_property
    def cut(self) -> float:
        """No repair to speak of outlasts this w."""
        return self.beyond(self.on_grid[2], self.tolerance * FLOOR / 4)

    @cached_property
    def power(self) -> float:
        """The curves are fitted in y to this power: one over a whole number keeps them analytic."""
        curves = self.middle or self
        tail = curves.cut - curves.centre
        return 1.0 if tail < 2.5 else 0.5 if tail < 9 else 0.25 if tail < 22 else 0.125

    def steps(self) -> tuple[int, Array, Array]:
        """The distribution as many small steps, each at the mean of the slice that it holds."""
        # The last slice is open-ended: little of a repair may outlast the cut, yet many repairs.
        starts = np.append(0, np.exp(self.grid(self.centre - 12, self.cut, 3000)))
        mass, moment = (-np.diff(self.time.partial(k, starts)[1], append=0) for k in (0, 1))
        knots = np.clip(moment / np.maximum(mass, 1e-300), starts, np.append(starts[1:], np.inf))
        return 0, knots[mass > 0], mass[mass > 0]

    def outlast(self, n: int) -> Rational:
        """The log of `exact` as a function of y^power, for w up to the cut."""
        return self.fitted(RepairCurves._outlast_target, n).function

    @cached_property
    def _samples(self) -> tuple[Array, list[Array]]:
        w = self.grid(self.w[0], self.cut, 301)
        return w, self.exact(w)

    def _outlast_target(self, n: int) -> Target:
        w, tail = self._samples[0], self._samples[1][n]
        floor = FLOOR if n else FLOOR / (1 + np.exp(w))  # order 0 gets multiplied by y
        lifted = tail + 1e-6 * self.tolerance * floor  # the tail may be 0
        x = np.exp(self.power * w)
        weight = np.maximum(lifted / (self.tolerance / 2 * (tail + floor)), 0.01)
        scale = math.exp(self.power * self.centre)
        return Target(x, np.log(lifted), weight, scale, top=1.2 * x[-1])
