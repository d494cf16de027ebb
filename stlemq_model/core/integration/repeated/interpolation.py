"""Curves that are known by their samples over log stock."""

import math

import numpy as np

from stlemq_model.core.algebra import Array


class Interpolant:
    """Samples over log stock as a smooth function, constant beyond its ends.

    With a row of samples for each of several loads, values get a last axis over them.
    """

    def __init__(self, log_stock: Array, samples: Array | list[Array]) -> None:
        from scipy.interpolate import CubicSpline  # slow to import, and rarely needed

        self._ends = log_stock[0], log_stock[-1]
        self._spline = CubicSpline(log_stock, np.transpose(samples))

    def __call__(self, log_stock: Array) -> Array:
        return np.asarray(self._spline(np.clip(log_stock, *self._ends)))

    def slope(self, log_stock: Array) -> Array:
        """The derivative with respect to stock itself."""
        inside = np.clip(log_stock, *self._ends)
        per_stock = np.exp(-inside) * (inside == log_stock)
        return np.asarray((self._spline(inside, 1).T * per_stock.T).T)


class Points:
    """Places between equally spaced samples, at which many curves are to be read.

    Each value is that of the cubic through the four nearest samples. Curves are constant beyond
    their ends.
    """

    def __init__(self, grid: Array, places: Array) -> None:
        position = np.clip((places - grid[0]) / (grid[1] - grid[0]), 1, len(grid) - 2 - 1e-9)
        self._cell = position.astype(np.intp)
        t = position - self._cell
        inner, outer = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        self._weights = -inner * (t - 2), outer * (t - 1), -outer * t, inner * (t + 1)

    def __call__(self, samples: Array) -> Array:
        """The values of one curve."""
        below = self._cell - 1
        return np.asarray(sum(w * samples[i:].take(below) for i, w in enumerate(self._weights)))


def running_integral(values: Array, step: float) -> Array:
    """The integral up to each sample, to sixth order, of values that start at about 0."""
    stencil = np.array([11, -93, 802, 802, -93, 11]) * step / 1440
    return np.append(0.0, np.cumsum(np.convolve(_padded(values, 2), stencil, mode="valid")))


def derivative(values: Array, step: float) -> Array:
    """The slope at each sample, to sixth order."""
    stencil = np.array([1, -9, 45, 0, -45, 9, -1]) / (60 * step)
    return np.convolve(_padded(values, 3), stencil, mode="valid")


def _padded(values: Array, width: int) -> Array:
    return np.concatenate([[values[0]] * width, values, [values[-1]] * width])


def spaced(
    centre: float, width: float, spacing: float, low: float, high: float
) -> tuple[Array, Array]:
    """Samples from low to high, with their weights in the trapezoid rule.

    They are `spacing` apart at the centre, and ever further beyond `width`.
    """
    first, last = np.arcsinh((np.array([low, high]) - centre) / width)
    even = np.linspace(first, last, math.ceil((last - first) * width / spacing) + 1)
    weights = width * np.cosh(even) * (even[1] - even[0])
    weights[[0, -1]] /= 2
    return centre + width * np.sinh(even), weights
