"""What the model asks of a failure or repair time.

A time is `unit` times a standard variable Y, and every method here describes Y. Plants that differ
only in `unit` therefore share one quadrature rule, and `unit` can be a symbol.
"""

from collections.abc import Callable, Hashable
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .algebra import NUMPY, Algebra, Array, Expr
from .schema import NonNegative, Positive, Table

LogDensity = Callable[[Expr, Expr], Expr]


class SplitDensity(NamedTuple):
    """c + the log density of log Y at w - d, as `common + rest(d, c)`."""

    common: Expr  # the same for every d, so a sum over d can take it outside
    rest: LogDensity


class Distribution(Table):
    """A random time. The two stress keys belong to a failure table only."""

    scale_key: ClassVar[str | None] = None  # the key that holds `unit`, and so can be linked

    distribution: Any
    reference_rate: Positive | None = None
    stress_exponent: NonNegative | None = None

    @property
    def unit(self) -> float:
        """The time that Y = 1 stands for."""
        return float(getattr(self, str(self.scale_key)))

    @property
    def form(self) -> Hashable:
        """Equal for two distributions of one class just when their Y is the same."""
        return ()

    @property
    def memoryless(self) -> bool:
        """Whether Y is the standard exponential."""
        return False

    @property
    def corners(self) -> Array:
        """The values of Y at which its distribution function is not smooth."""
        return np.empty(0)

    def partial(self, k: int, y: Array) -> tuple[Array, Array]:
        """E[Y^k; Y <= y] and E[Y^k; Y > y], each accurate in its own tail."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Independent draws of Y."""
        raise NotImplementedError

    def density(self, y: Array) -> Array:
        """The density of log Y at log y. Failure times need it."""
        raise NotImplementedError

    def log_density(self, ops: Algebra, w: Expr) -> LogDensity | None:
        """The function (d, c) -> c + log density of log Y at w - d, if it is plain algebra."""
        return None

    def log_density_at(self, w: Array) -> Array:
        """The log density of log Y at w. With `log_survival`, it is all that a fit needs."""
        formula = self.log_density(NUMPY, w)
        return np.asarray(formula(0.0, 0.0) if formula else np.log(self.density(np.exp(w))))

    def log_survival(self, w: Array) -> Array:
        """log P(log Y > w). A class may carry it beyond the point where `tail` underflows."""
        return np.log(self.tail(0, np.exp(w)))

    def moment(self, k: int) -> float:
        """E[Y^k]."""
        return float(self.partial(k, np.zeros(1))[1][0])

    def excess(self, k: int, y: Array) -> Array:
        """E[(Y - y)^k; Y > y]."""
        return self.excesses(k, y)[k]

    def excesses(self, most: int, y: Array) -> list[Array]:
        """`excess` for every k up to `most`."""
        tails, found = [self.tail(k, y) for k in range(most + 1)], []
        while tails:
            found.append(np.maximum(tails[0], 0.0))
            # Each pass turns one more factor Y into Y - y.
            tails = [higher - y * lower for lower, higher in pairwise(tails)]
        return found

    def tail(self, k: int, y: Array) -> Array:
        """E[Y^k; Y > y]."""
        return self.partial(k, y)[1]

    def log_quantiles(self, odds: Array) -> Array:
        """The log y at which P(Y <= y) / P(Y > y) reaches each of `odds`."""
        low, high = np.full(odds.shape, -300.0), np.full(odds.shape, 300.0)
        for _ in range(48):
            middle = (low + high) / 2
            below, above = self.partial(0, np.exp(middle))
            short = below < odds * above
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high


class Algebraic(Distribution):
    """A distribution whose density is plain algebra."""

    def log_density(self, ops: Algebra, w: Expr) -> LogDensity:
        raise NotImplementedError

    def density(self, y: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self.log_density(NUMPY, np.log(y))(0.0, 0.0)))


class Family(Algebraic):
    """Distributions that share one formula, so that their shapes can be arrays or symbols."""

    shape_key: ClassVar[str | None] = None  # the one key that `form` depends on

    @property
    def coefficients(self) -> tuple[float, ...]:
        """The numbers that make `split_density` this distribution's."""
        raise NotImplementedError

    @staticmethod
    def split_density(ops: Algebra, w: Expr, *coefficients: Expr) -> SplitDensity:
        """`log_density` for any member of the family."""
        raise NotImplementedError

    def log_density(self, ops: Algebra, w: Expr) -> LogDensity:
        common, rest = self.split_density(ops, w, *self.coefficients)
        return lambda d, c: common + rest(d, c)
