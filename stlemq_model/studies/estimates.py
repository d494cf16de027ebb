"""Estimates that take their samples a chunk at a time, in constant memory."""

import math
from collections.abc import Sequence

import numpy as np

from stlemq_model.core.algebra import Array


class Ratio:
    """sum(y) / sum(x) over independent cycles, with its standard error by the delta method."""

    def __init__(self) -> None:
        self._guess, self._count, self._sums = 0.0, 0, np.zeros(5)

    def add(self, y: Array, x: Array) -> None:
        if not self._count:
            self._guess = float(y.sum() / x.sum())  # centring on this avoids cancellation
        d = y - self._guess * x
        self._count += len(x)
        self._sums += [d.sum(), x.sum(), (d * d).sum(), (d * x).sum(), (x * x).sum()]

    def result(self) -> tuple[float, float]:
        """The estimate and its standard error."""
        d, x, dd, dx, xx = self._sums.tolist()
        shift = d / x
        spread = max(dd - 2 * shift * dx + shift**2 * xx, 0) * self._count / (self._count - 1)
        return self._guess + shift, math.sqrt(spread) / x


class Histogram:
    """Quantiles of values that are 0 or more, from counts in bins that are 0.1% wide."""

    _PER_LOG, _REACH = 1000, 120  # bins cover exp(-120) to exp(120)

    def __init__(self) -> None:
        self._counts = np.zeros(2 * self._PER_LOG * self._REACH + 1, dtype=np.int64)

    def add(self, values: Array) -> None:
        logs = np.clip(np.log(np.maximum(values, 1e-300)), -self._REACH, self._REACH)
        np.add.at(self._counts, np.rint((logs + self._REACH) * self._PER_LOG).astype(int), 1)

    def quantiles(self, levels: Sequence[float]) -> dict[float, float]:
        total = np.cumsum(self._counts)
        bins = np.searchsorted(total, np.array(levels) * total[-1])
        values = np.where(bins > 0, np.exp(bins / self._PER_LOG - self._REACH), 0.0)
        return dict(zip(levels, values.tolist(), strict=True))
