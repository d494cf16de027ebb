"""The standard failure time Y as algebra: its moments over a run, and its density.

All take w = log y, where y is the length of the run in the failure time's own unit.
"""

import math
from dataclasses import dataclass

from stlemq_model.core.algebra import Algebra, Expr
from stlemq_model.core.distributions import Distribution, Family, LogDensity, SplitDensity

from .approximation import LogOdds
from .layout import Part


@dataclass(frozen=True, eq=False)
class Life(Part):
    """How much of a run is lost to a failure."""

    def lost(self, ops: Algebra, n: int, w: Expr) -> tuple[Expr, Expr]:
        """E[(1 - Y/y)^n; Y < y] and its complement: moments of the share of a run lost to failure.

        For n = 0 these are the chances to fail and to survive. Pass a shared w.
        """
        raise NotImplementedError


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
