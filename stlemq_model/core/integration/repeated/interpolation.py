"""Curves that are known by their samples over log stock."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.sparse import csr_array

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


def resampled(grid: Array, rows: Array, places: Array) -> Array:
    """Each row of samples on an even grid, at the same places. It is constant beyond its ends."""
    cell, weights = _cubic(grid, places.ravel())
    columns = cell[:, None] + np.arange(4, dtype=np.int32)
    starts = np.arange(0, columns.size + 1, 4, dtype=np.int32)
    entries = np.stack(weights, axis=1).ravel(), columns.ravel(), starts
    values: Array = csr_array(entries, (places.size, len(grid))) @ rows.reshape(-1, len(grid)).T
    return np.ascontiguousarray(values.T).reshape(rows.shape[:-1] + places.shape)


def each_resampled(grid: Array, rows: Array, places: Array) -> Array:
    """As `resampled`, where each row has its own entry of `places`."""
    cell, weights = _cubic(grid, places)
    starts = len(grid) * np.arange(len(rows)).reshape(-1, *[1] * (places.ndim - 1))
    flat, cell = rows.ravel(), cell + starts
    return np.asarray(sum(weight * flat[shift:].take(cell) for shift, weight in enumerate(weights)))


def _cubic(grid: Array, places: Array) -> tuple[NDArray[np.int32], list[Array]]:
    """The first of the four samples nearest to each place, and their weights in a cubic."""
    position = np.clip((places - grid[1]) / (grid[1] - grid[0]), 0, len(grid) - 3 - 1e-9)
    cell = position.astype(np.int32)
    t = position - cell
    inner = t * (t - 1) / 6
    outer = 3 * inner - 1
    return cell, [inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)]


def running_integral(values: Array, step: float) -> Array:
    """The integral up to each sample, to sixth order, of rows of values that start at about 0."""
    cells = _filtered(values, np.array([0, 11, -93, 802, 802, -93, 11]) * step / 1440)
    return np.concatenate([0 * cells[..., :1], np.cumsum(cells[..., :-1], axis=-1)], axis=-1)


def derivative(values: Array, step: float) -> Array:
    """The slope at each sample, to sixth order."""
    return _filtered(values, np.array([-1, 9, -45, 0, 45, -9, 1]) / (60 * step))


def _filtered(values: Array, stencil: Array) -> Array:
    """Weighted sums of each sample's neighbours, from three below to three above."""
    count = values.shape[-1]
    padded = values.take(np.arange(-3, count + 3), axis=-1, mode="clip")
    return np.asarray(sliding_window_view(padded, 7, axis=-1) @ stencil)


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
