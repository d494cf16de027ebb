"""The standard failure time Y as algebra: its moments over a run, and its density.

All take w = log y, where y is the length of the run in the failure time's own unit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from stlemq_model.core.algebra import Algebra, Expr
from stlemq_model.core.random_time import Distribution, Family, LogDensity, SplitDensity

from .layout import Part
from .rational import Rational

STEEPEST = 5.7  # the largest shape whose powers in `WeibullLife` cannot overflow


class RunMoments(NamedTuple):
    """How a run ends, and the share of it that is completed, min(Y / y, 1)."""

    failed: Expr
    survived: Expr
    kept: Expr  # the mean of that share
    kept_square: Expr  # the mean of its square


def run_from(
    lost: Callable[[Algebra, int, Expr], tuple[Expr, Expr]], ops: Algebra, w: Expr
) -> RunMoments:
    """A run's moments from those of `Life.lost`."""
    failed, survived = map(ops.large, lost(ops, 0, w))
    kept, second = (ops.large(lost(ops, n, w)[1]) for n in (1, 2))
    return RunMoments(failed, survived, kept, 2 * kept - second)


@dataclass(frozen=True, eq=False)
class LogOdds(Part):
    """A function f between 0 and 1, with log(f / (1 - f)) as w plus a rational function of y^power.

    That is smooth for every w, and keeps its relative accuracy in both tails.
    """

    rational: Rational
    power: float

    def __call__(self, ops: Algebra, w: Expr) -> Expr:
        return self.rational(ops, ops.share(ops.exp(self.power * w))) + w

    def split(self, ops: Algebra, w: Expr) -> tuple[Expr, Expr]:
        """f and 1 - f at a shared w. Most callers use only one, once, so neither is shared."""
        against = ops.share(ops.exp(-self(ops, w)))
        return 1 / (1 + against), against / (1 + against)


@dataclass(frozen=True, eq=False)
class Life(Part):
    """How much of a run is lost to a failure."""

    def lost(self, ops: Algebra, n: int, w: Expr) -> tuple[Expr, Expr]:
        """E[(1 - Y/y)^n; Y < y] and its complement: moments of the share of a run lost to failure.

        For n = 0 these are the chances to fail and to survive. Pass a shared w.
        """
        raise NotImplementedError

    def run(self, ops: Algebra, w: Expr) -> RunMoments:
        """What every cycle needs. Pass a shared w."""
        return run_from(self.lost, ops, w)


@dataclass(frozen=True, eq=False)
class ExponentialLife(Life):
    """Closed forms."""

    def lost(self, ops: Algebra, n: int, w: Expr) -> tuple[Expr, Expr]:
        y, scale = ops.share(ops.exp(w)), math.factorial(n)
        rest = scale * ops.phi(n, y) if n else ops.exp(-y)
        return ops.share(scale * y * ops.phi(n + 1, y)), ops.share(rest)


@dataclass(frozen=True, eq=False)
class WeibullChance(Part):
    """The chances to fail and to survive, in closed form."""

    shape: float

    def split(self, ops: Algebra, w: Expr) -> tuple[Expr, Expr]:
        x = ops.share(ops.exp(-self.shape * ops.larger(-w, -math.log(100) / self.shape)))
        return ops.share(x * ops.phi(1, x)), ops.share(ops.exp(-x))


@dataclass(frozen=True, eq=False)
class WeibullLife(Life):
    """`run` alone, with half the terms of a `FittedLife`.

    With x = y^shape, the n-th moment of the share completed is (1 + x R(x))^(-n / shape), and R is
    bounded and analytic from 0 to infinity, so a few poles fit it.
    """

    chance: WeibullChance
    curves: tuple[Rational, Rational]  # R for n = 1 and 2

    def run(self, ops: Algebra, w: Expr) -> RunMoments:
        shape, (first, second) = self.chance.shape, self.curves
        # To keep x finite, take the moments of a run cut to y / (1 + 1e-12 y), and scale them.
        inverse = ops.share(ops.exp(-w))
        x, scale = ops.share((inverse + 1e-12) ** -shape), ops.share(1 + 1e-12 / inverse)
        failed, survived = self.chance.split(ops, w)
        return RunMoments(
            failed=ops.large(failed),
            survived=ops.large(survived),
            kept=ops.large((1 + x * first(ops, x)) ** (-1 / shape) / scale),
            kept_square=ops.large((1 + x * second(ops, x)) ** (-2 / shape) / scale**2),
        )


@dataclass(frozen=True, eq=False)
class FittedLife(Life):
    """One curve for each order n."""

    curves: tuple[LogOdds | WeibullChance, ...]

    def lost(self, ops: Algebra, n: int, w: Expr) -> tuple[Expr, Expr]:
        return self.curves[n].split(ops, w)


@dataclass(frozen=True, eq=False)
class Density(Part):
    """The density of log Y."""

    def __call__(self, ops: Algebra, w: Expr) -> SplitDensity:
        """Its log at w - d, for a shared w."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class FamilyDensity(Density):
    """One formula for a whole family, with the shape among its numbers."""

    family: type[Family]
    coefficients: tuple[float, ...]

    def __call__(self, ops: Algebra, w: Expr) -> SplitDensity:
        return self.family.split_density(ops, w, *self.coefficients)


@dataclass(frozen=True, eq=False)
class OwnDensity(Density):
    """A distribution's own `log_density`. Its shape is part of the layout."""

    time: Distribution

    def __call__(self, ops: Algebra, w: Expr) -> SplitDensity:
        formula: LogDensity | None = self.time.log_density(ops, w)
        assert formula is not None
        return SplitDensity(0.0, formula)


@dataclass(frozen=True, eq=False)
class FittedDensity(Density):
    """A fit of the density as a share of `exp(log_top)`, which it never reaches."""

    share: LogOdds
    log_top: float

    def __call__(self, ops: Algebra, w: Expr) -> SplitDensity:
        def rest(d: Expr, c: Expr) -> Expr:
            return (c + self.log_top) - ops.log(1 + ops.exp(-self.share(ops, ops.share(w - d))))

        return SplitDensity(0.0, rest)
