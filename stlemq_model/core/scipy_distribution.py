"""Any frozen continuous `scipy.stats` distribution as a failure or repair time."""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import numpy as np

from .algebra import Array
from .distributions import Distribution
from .errors import InputError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def is_scipy(value: object) -> bool:
    """Whether this looks like a frozen distribution. Importing `scipy.stats` to ask is slow."""
    return hasattr(value, "dist") and hasattr(value, "ppf")


def check_scipy(frozen: Any, path: str) -> None:
    """Refuse a distribution that is not a random time."""
    name = f"{path}.distribution = scipy.stats.{frozen.dist.name}"
    if not hasattr(frozen.dist, "pdf"):
        raise InputError(f"{name}: must be continuous")
    start = frozen.support()[0]
    if np.ndim(start) or np.isnan(start):
        raise InputError(f"{name}: its parameters must be valid single numbers")
    if start < 0:
        raise InputError(f"{name}: must have no mass below 0, but starts at {start:g}")
    if path == "repair" and not np.isfinite(frozen.var()):
        raise InputError(f"{name}: a repair time must have a finite variance")


class SciPyDistribution(Distribution):
    """Wraps the frozen distribution held in `distribution`."""

    @property
    def unit(self) -> float:
        return _median(self.distribution)

    @property
    def form(self) -> Hashable:
        return id(self.distribution)  # whoever keeps a form keeps this object alive with it

    @property
    def corners(self) -> Array:
        ends = np.array(self.distribution.support(), dtype=float) / self.unit
        return np.extract((ends > 0) & np.isfinite(ends), ends)

    def partial(self, k: int, y: Array) -> tuple[Array, Array]:
        frozen = self.distribution
        # Many families take sf as 1 - cdf, which loses the tail, so even k = 0 is integrated.
        with np.errstate(all="ignore"):
            edges, below, above = _table(frozen, k)
            w = np.clip(np.log(y), edges[0], edges[-1])
        i = np.clip(np.searchsorted(edges, w) - 1, 0, len(edges) - 2)
        return (
            below[i] + _integral(frozen, k, edges[i], w),
            above[i + 1] + _integral(frozen, k, w, edges[i + 1]),
        )

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.asarray(self.distribution.rvs(size=size, random_state=rng) / self.unit)

    def density(self, y: Array) -> Array:
        return _density(self.distribution, y)


@lru_cache(maxsize=64)
def _median(frozen: Any) -> float:
    return float(frozen.median())


def _density(frozen: Any, y: Array) -> Array:
    time = y * _median(frozen)
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(time * frozen.pdf(time), posinf=0.0))


def _integral(frozen: Any, k: int, start: Array, end: Array) -> Array:
    """E[Y^k; start < log Y < end] over short panels."""
    half = (end - start) / 2
    y = np.exp((start + half)[..., None] + half[..., None] * _NODES)
    return np.asarray(half * ((y**k * _density(frozen, y)) @ _WEIGHTS))


@lru_cache(maxsize=64)
def _table(frozen: Any, k: int) -> tuple[Array, Array, Array]:
    """Panel edges in log Y, and the k-th partial moments below and above each."""
    unit = _median(frozen)
    low, high = np.log(frozen.ppf([0.25, 0.75]) / unit)
    edges = [np.arange(-100.0, 200.0), (high - low) * np.sinh(np.linspace(-4, 4, 801))]
    closing = np.geomspace(1e-15, 1, 60)  # a density may be singular where its support ends
    for end in frozen.support():
        if 0 < end < np.inf:
            edges.append(np.log(end / unit) + np.concatenate([-closing, [0.0], closing]))
    w = np.unique(np.clip(np.concatenate(edges), -100, 200))
    parts = _integral(frozen, k, w[:-1], w[1:])
    return w, np.append(0.0, np.cumsum(parts)), np.append(np.cumsum(parts[::-1])[::-1], 0.0)
