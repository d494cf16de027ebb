"""Failure and repair times: one class per distribution. `random_time` says what each must offer."""

import math
from collections.abc import Hashable
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field, ValidationInfo, field_validator
from scipy import special

from .algebra import Algebra, Array, Expr, trim
from .random_time import Algebraic as Algebraic
from .random_time import Distribution as Distribution
from .random_time import Family, SplitDensity
from .schema import NonNegative, Positive

Shape = Annotated[Positive, Field(ge=0.1, le=1000)]


class PowerGamma(Family):
    """Y^p has a gamma distribution of shape a: the exponential, Weibull and gamma families."""

    @property
    def form(self) -> tuple[float, float]:
        """(a, p)."""
        return 1.0, 1.0

    @property
    def memoryless(self) -> bool:
        return self.form == (1.0, 1.0)

    def partial(self, k: int, y: Array) -> tuple[Array, Array]:
        a, p = self.form
        with np.errstate(over="ignore"):
            if (a, k) == (1, 0):  # the same, ten times faster
                return -np.expm1(-(y**p)), np.exp(-(y**p))
            return self.moment(k) * special.gammainc(a + k / p, y**p), self.tail(k, y)

    def moment(self, k: int) -> float:
        a, p = self.form
        return float(special.poch(a, k / p))

    def tail(self, k: int, y: Array) -> Array:
        a, p = self.form
        with np.errstate(over="ignore"):
            return np.asarray(self.moment(k) * special.gammaincc(a + k / p, y**p))

    def log_survival(self, w: Array) -> Array:
        a, p = self.form
        return -np.exp(p * w) if a == 1 else _log_gamma_tail(a, np.exp(p * w))

    def log_quantiles(self, odds: Array) -> Array:
        a, p = self.form
        rarer = np.minimum(odds, 1) / (1 + odds)
        x = np.where(odds < 1, special.gammaincinv(a, rarer), special.gammainccinv(a, rarer))
        return np.asarray(np.clip(np.log(np.maximum(x, 1e-300)) / p, -300, 300))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        a, p = self.form
        return rng.standard_gamma(a, size) ** (1 / p)

    @property
    def coefficients(self) -> tuple[float, ...]:
        a, p = self.form
        return a * p, p, math.log(p) - math.lgamma(a)

    @staticmethod
    def split_density(ops: Algebra, w: Expr, *coefficients: Expr) -> SplitDensity:
        slope, p, constant = coefficients
        power = ops.share(ops.exp(p * w))
        return SplitDensity(
            ops.share(slope * w + constant),
            lambda d, c: trim(c - slope * d) + trim(-(math.e ** (-p * d))) * power,
        )


def _log_gamma_tail(a: float, x: Array) -> Array:
    """The logarithm of the regularised upper incomplete gamma function, however small that is."""
    tail = special.gammaincc(a, x)
    logs, far = np.log(np.maximum(tail, 1e-250)), tail < 1e-250
    if far.any():  # so far out, a few levels of Legendre's continued fraction give every digit
        x, fraction = x[far], np.zeros(far.sum())
        for n in range(12, 0, -1):
            fraction = n * (a - n) / (x + 2 * n + 1 - a + fraction)
        logs[far] = a * np.log(x) - x - special.gammaln(a) - np.log(x + 1 - a + fraction)
    return np.asarray(logs)


class Exponential(PowerGamma):
    scale_key = "mean"
    mean: Positive


class Weibull(PowerGamma):
    scale_key, shape_key = "scale", "shape"
    shape: Shape
    scale: Positive

    @property
    def form(self) -> tuple[float, float]:
        return 1.0, self.shape


class Gamma(PowerGamma):
    scale_key, shape_key = "scale", "shape"
    shape: Shape
    scale: Positive

    @property
    def form(self) -> tuple[float, float]:
        return self.shape, 1.0


class Lognormal(Family):
    scale_key, shape_key = "median", "sigma"
    median: Positive
    sigma: Annotated[Positive, Field(ge=0.001, le=5)]

    @property
    def form(self) -> float:
        return self.sigma

    def partial(self, k: int, y: Array) -> tuple[Array, Array]:
        return self._beyond(k, y, side=-1), self.tail(k, y)

    def tail(self, k: int, y: Array) -> Array:
        return self._beyond(k, y, side=1)

    def log_survival(self, w: Array) -> Array:
        return np.asarray(special.log_ndtr(-w / self.sigma))

    def _beyond(self, k: int, y: Array, side: int) -> Array:
        with np.errstate(divide="ignore"):
            score = np.log(y) / self.sigma - k * self.sigma
        return np.asarray(self.moment(k) * special.ndtr(-side * score))

    def moment(self, k: int) -> float:
        return math.exp((k * self.sigma) ** 2 / 2)

    def log_quantiles(self, odds: Array) -> Array:
        rarer = np.minimum(odds, 1) / (1 + odds)
        return np.asarray(self.sigma * special.ndtri(rarer) * np.where(odds < 1, 1, -1))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.lognormal(0.0, self.sigma, size)

    @property
    def coefficients(self) -> tuple[float, ...]:
        return -0.5 / self.sigma**2, -math.log(self.sigma * math.sqrt(2 * math.pi))

    @staticmethod
    def split_density(ops: Algebra, w: Expr, *coefficients: Expr) -> SplitDensity:
        bend, constant = coefficients
        return SplitDensity(0.0, lambda d, c: (c + constant) + bend * (w - d) ** 2)


class Stepped(Distribution):
    """A repair time made of steps: E[(Y - y)+^k] is a sum of truncated powers of y."""

    def steps(self) -> tuple[int, Array, Array]:
        """(p, knots, weights) such that P(Y > y) = sum of weight * (knot - y)+^p."""
        return 0, self.corners, self.chances

    @property
    def chances(self) -> Array:
        """Of each of the corners, where the time takes no other value."""
        return np.full(len(self.corners), 1 / len(self.corners))

    def partial(self, k: int, y: Array) -> tuple[Array, Array]:
        corners = self.corners
        powers, passed = corners**k * self.chances, np.searchsorted(corners, y, side="right")
        below = np.append(0.0, np.cumsum(powers))
        above = np.append(np.cumsum(powers[::-1])[::-1], 0.0)
        return below[passed], above[passed]

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.choice(self.corners, size)


class Fixed(Stepped):
    scale_key = "value"
    value: Positive

    @property
    def corners(self) -> Array:
        return np.ones(1)


class Empirical(Stepped):
    samples: tuple[NonNegative, ...]
    weights: tuple[Positive, ...] | None = None  # how often each sample occurs; equally by default

    @field_validator("samples")
    @classmethod
    def _some_time(cls, samples: tuple[float, ...]) -> tuple[float, ...]:
        if not any(samples):
            raise ValueError("repair.samples: must hold at least one time greater than 0")
        return samples

    @field_validator("weights")
    @classmethod
    def _one_each(cls, weights: tuple[float, ...] | None, info: ValidationInfo) -> Any:
        samples = info.data.get("samples")
        if weights is not None and samples and len(weights) != len(samples):
            raise ValueError(
                f"repair.weights: must hold one for each of the {len(samples)} samples, "
                f"not {len(weights)}"
            )
        return weights

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        self.__dict__.setdefault("weights", None)

    @property
    def unit(self) -> float:
        return max(self.samples)

    @property
    def form(self) -> Hashable:
        return self.samples, self.weights

    @property
    def corners(self) -> Array:
        return _sorted_shares(self.samples, self.weights)[0]

    @property
    def chances(self) -> Array:
        return _sorted_shares(self.samples, self.weights)[1]

    def log_quantiles(self, odds: Array) -> Array:
        below, above = self.partial(0, self.corners)
        reached = np.argmax(below >= odds[..., None] * above, axis=-1)
        return np.asarray(np.log(np.maximum(self.corners[reached], math.exp(-300))))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.choice(self.corners, size, p=self.chances if self.weights else None)


@lru_cache(maxsize=16)
def _sorted_shares(
    samples: tuple[float, ...], weights: tuple[float, ...] | None
) -> tuple[Array, Array]:
    """The samples as rising shares of the longest, and their chances."""
    order, counts = np.argsort(samples), np.array(weights or np.ones(len(samples)))
    shares, chances = np.array(samples)[order] / max(samples), counts[order] / counts.sum()
    shares.flags.writeable = chances.flags.writeable = False
    return shares, chances


class Uniform(Stepped):
    low: NonNegative
    high: Positive

    @field_validator("high")
    @classmethod
    def _ordered(cls, high: float, info: ValidationInfo) -> float:
        if high <= info.data.get("low", 0.0) * (1 + 1e-6):
            raise ValueError(
                f"repair.high = {high!r}: must be greater than repair.low = {info.data['low']!r}; "
                "for a constant time use distribution = 'fixed'"
            )
        return high

    @property
    def unit(self) -> float:
        return self.high

    @property
    def form(self) -> float:
        return self.low / self.high

    @property
    def corners(self) -> Array:
        return np.array([self.form, 1.0])

    def steps(self) -> tuple[int, Array, Array]:
        return 1, self.corners, np.array([-1.0, 1.0]) / (1 - self.form)

    def partial(self, k: int, y: Array) -> tuple[Array, Array]:
        low, cut = self.form, np.clip(y, self.form, 1.0) ** (k + 1)
        width = (k + 1) * (1 - low)
        return (cut - low ** (k + 1)) / width, (1 - cut) / width

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.uniform(self.form, 1.0, size)


FAILURES: dict[str, type[Distribution]] = {
    "exponential": Exponential,
    "weibull": Weibull,
    "gamma": Gamma,
    "lognormal": Lognormal,
}
REPAIRS: dict[str, type[Distribution]] = FAILURES | {
    "uniform": Uniform,
    "fixed": Fixed,
    "empirical": Empirical,
}
