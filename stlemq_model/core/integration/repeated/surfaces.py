"""Tables of three variables, approximated as plain algebra.

A surface is a sum of products of three curves: one of w, one of b and one of the load. The curves
of w and b are sums of sigmoids, picked one by one for what each takes off the error; those of
the load are polynomials. Singular vectors keep the products few.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr, Vector

from .polynomials import Position, basis

MOST_SIGMOIDS = 90
_WIDTHS = np.array([3, 4.5, 7, 10, 15, 22, 34, 50, 80])  # to choose from, in sample spacings


class Sigmoids(NamedTuple):
    """The functions (x - centre) / sqrt((x - centre)^2 + squared_width), each from -1 up to 1."""

    centres: Array
    squared_widths: Array

    def __call__(self, ops: Algebra, x: Expr) -> Vector:
        def sigmoid(centre: Expr, squared_width: Expr) -> Expr:
            offset = ops.share(x - centre)
            return offset / ops.sqrt(offset**2 + squared_width)

        return ops.each(sigmoid, x, *self)


@dataclass(frozen=True, eq=False)
class Surface:
    """The sum of core[m, n, k] * (curve m of w) * (curve n of the load) * (sigmoid k of b)."""

    w_sigmoids: Sigmoids
    w_curves: Array  # a row of weights on `w_sigmoids` for each curve
    load_curves: Array  # a row of polynomial weights for each curve
    b_sigmoids: Sigmoids
    core: Array

    def __call__(self, ops: Algebra, w: Expr, b: Expr, load: Position) -> Expr:
        if not self.core.size:
            return 0.0
        of_w = ops.combine(self.w_curves, self.w_sigmoids(ops, w))
        of_load = load.polynomials(self.load_curves)
        return ops.trilinear(self.core, of_w, of_load, self.b_sigmoids(ops, b))


class Target(NamedTuple):
    """Values and the sizes that their errors are relative to, with axes w, b and load."""

    values: Array
    sizes: Array


class _Basis(NamedTuple):
    """Functions of one variable, weighted and made orthonormal over its samples."""

    columns: Array
    recipe: Array  # upper triangular: the weights of the plain functions in each column


def fit_surface(w: Array, b: Array, positions: Array, table: Target, tolerance: float) -> Surface:
    """Fit a table to about tolerance * its sizes. Loads stand at `positions` within (-1, 1)."""
    w_size, b_size, load_size = _separated(Target(table.values, tolerance * table.sizes))
    target = table.values / w_size[:, None, None] / b_size[:, None] / load_size

    # In `target` an error of 1 is allowed. Each reduction below spends a part of that.
    vectors, amounts = _principal(target, axis=0, negligible=0.25)
    w_sigmoids, w_basis = _choose_sigmoids(w, w_size, vectors * amounts)
    of_w, w_curves = _shortened(vectors, amounts, w_basis)
    reduced = np.tensordot(np.linalg.pinv(of_w), target, 1)
    w_peaks = np.abs(of_w).max(axis=0)
    effect = reduced * w_peaks[:, None, None]

    load_basis = _orthonormal(basis(positions) / load_size[:, None])
    of_load, load_curves = _shortened(*_principal(effect, axis=2, negligible=0.1), load_basis)
    vectors, amounts = _principal(effect, axis=1, negligible=0.1)
    b_sigmoids, b_basis = _choose_sigmoids(b, b_size, vectors * amounts)

    # Scale the curves to a peak of 1, so that an entry of the core says how much it matters.
    load_peaks = np.abs(of_load).max(axis=0)
    core = np.linalg.pinv(of_load / load_peaks) @ effect.transpose(0, 2, 1) @ b_basis.columns
    core *= _up_to_last(np.abs(core) * np.abs(b_basis.columns).max(axis=0) > 0.2)
    # Whole numbers keep NL files short.
    quantum = 0.02 * b_size.min()
    core = np.rint(core @ b_basis.recipe.T / quantum)
    w_curves *= quantum / w_peaks[:, None]
    return Surface(w_sigmoids, w_curves, load_curves / load_peaks[:, None], b_sigmoids, core)


def _separated(table: Target) -> tuple[Array, Array, Array]:
    """A factor for each axis, whose product is nowhere above the sizes.

    Where it is far below them and the values are large, the fit chases digits that nobody needs.
    The factor for the load starts flat, unless the sizes at some b make a much better start.
    """
    sizes, values = table.sizes.min(axis=0), np.abs(table.values).max(axis=0)
    starts = np.vstack([np.ones(sizes.shape[1]), sizes[::4]])
    by_b = (sizes / starts[:, None, :]).min(axis=2, keepdims=True)  # axes: start, b, load
    by_load = (sizes / by_b).min(axis=1, keepdims=True)
    effort = (values / (by_b * by_load)).max(axis=(1, 2))
    best = 0 if effort[0] <= 20 * effort.min() else np.argmin(effort)
    b_size, load_size = by_b[best, :, 0], by_load[best, 0]
    return (table.sizes / b_size[:, None] / load_size).min(axis=(1, 2)), b_size, load_size


def _principal(values: Array, axis: int, negligible: float) -> tuple[Array, Array]:
    """The singular vectors along an axis that matter, and the most that there is of each."""
    count = values.shape[axis]
    rows = np.moveaxis(values, axis, 0).reshape(count, values.size // count)
    vectors = np.linalg.eigh(rows @ rows.T)[1][:, ::-1]
    amounts = np.abs(vectors.T @ rows).max(axis=1, initial=0.0)
    kept = _up_to_last(amounts * np.abs(vectors).max(axis=0) > negligible)
    return vectors[:, kept], amounts[kept]


def _up_to_last(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """True as far as the last true flag in each row."""
    return np.asarray(np.logical_or.accumulate(flags[..., ::-1], axis=-1)[..., ::-1])


def _shortened(vectors: Array, amounts: Array, within: _Basis) -> tuple[Array, Array]:
    """Vectors in as few of a basis's functions as each needs: their samples, and their weights."""
    shares = vectors.T @ within.columns
    matter = np.abs(shares) * amounts[:, None] * np.abs(within.columns).max(axis=0)
    shares = shares * _up_to_last(matter > 0.05)
    shares = shares[shares.any(axis=1)]
    return within.columns @ shares.T, shares @ within.recipe.T


def _orthonormal(samples: Array) -> _Basis:
    """From the weighted samples of the plain functions, a column for each."""
    columns, triangle = np.linalg.qr(samples)
    return _Basis(columns, np.triu(np.linalg.inv(triangle)))


def _choose_sigmoids(x: Array, size: Array, curves: Array) -> tuple[Sigmoids, _Basis]:
    """Sigmoids that span the weighted curves to within 0.4, by orthogonal matching pursuit."""
    centres = np.repeat(np.round(x[::2], 2), len(_WIDTHS))
    widths = np.outer(np.gradient(x)[::2], _WIDTHS).ravel()
    # The first candidate is a jump far to the left, which serves as the constant.
    candidates = Sigmoids(
        np.append(-1000.0, centres), np.append(0.0, np.round(widths**2, 4) + 1e-4)
    )
    samples = candidates(NUMPY, x) / size
    # Without its constant part, a sigmoid whose tail has most of the weight is still told apart.
    directions = samples - np.outer(samples[:, size.argmin()], size.min() / size)
    directions[0] = samples[0]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    chosen, spanned, newest = [0], directions[:1], directions[0]
    missed, overlap, novelty = curves, directions @ curves, np.ones(len(directions))
    most = min(MOST_SIGMOIDS, len(x) * 3 // 4)  # more would fit the samples and miss between
    while True:
        along, taken = directions @ newest, newest @ missed
        missed = missed - np.outer(newest, taken)
        overlap -= np.outer(along, taken)
        novelty -= along**2
        if np.linalg.norm(missed, axis=1).max() < 0.4 or len(chosen) == most:
            break
        gain = np.einsum("ij,ij->i", overlap, overlap) / (np.maximum(novelty, 0) + 1e-9)
        gain[chosen] = 0
        chosen.append(int(gain.argmax()))
        newest = directions[chosen[-1]]
        for _ in range(2):  # once leaves too much rounding
            newest = newest - (spanned @ newest) @ spanned
        newest /= np.linalg.norm(newest)
        spanned = np.vstack([spanned, newest])
    sigmoids = Sigmoids(candidates.centres[chosen], candidates.squared_widths[chosen])
    return sigmoids, _orthonormal(samples[chosen].T)
