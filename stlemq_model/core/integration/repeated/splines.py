"""Curves that are known by their samples over log stock."""

import numpy as np

from stlemq_model.core.algebra import Array


class Spline:
    """Samples over log stock as a smooth function, constant beyond its ends.

    With a row of samples for each of several loads, values get a last axis over them.
    """

    def __init__(self, log_stock: Array, samples: Array | list[Array]) -> None:
        from scipy.interpolate import CubicSpline  # slow to import, and rarely needed

        self._ends = log_stock[0], log_stock[-1]
        self._spline = CubicSpline(log_stock, np.transpose(samples))

    def __call__(self, log_stock: Array) -> Array:
        return np.asarray(self._spline(np.clip(log_stock, *self._ends)))

    def shifted(self, log_stock: Array, shifts: Array) -> Array:
        """Each load's values at log_stock + its own shift."""
        knots, pieces = self._spline.x, self._spline.c
        columns = []
        for load, shift in enumerate(shifts):
            spline = self._spline.construct_fast(pieces[:, :, load].copy(), knots)
            columns.append(spline(np.clip(log_stock + shift, *self._ends)))
        return np.transpose(columns)

    def roughly(self, log_stock: Array) -> Array:
        """The next sample up. The last axis of `log_stock` may run over the loads."""
        samples = self._spline.c[-1]
        rows = np.minimum(np.searchsorted(self._spline.x, log_stock), len(samples) - 1)
        return np.asarray(samples[rows, np.arange(samples.shape[1])])

    def slope(self, log_stock: Array) -> Array:
        """The derivative with respect to stock itself."""
        inside = np.clip(log_stock, *self._ends)
        per_stock = np.exp(-inside) * (inside == log_stock)
        return np.asarray((self._spline(inside, 1).T * per_stock.T).T)


def running_integral(values: Array, step: float) -> Array:
    """The integral up to each sample, to sixth order, of values that start at about 0."""
    stencil = np.array([11, -93, 802, 802, -93, 11]) * step / 1440
    cells = np.convolve(np.pad(values, 2, mode="edge"), stencil, mode="valid")
    return np.append(0.0, np.cumsum(cells))
