"""Functions of a stock level as sums of (knot - level)+^DEGREE, with knots placed by their error.

The expectation of such a power over the level at the first failure is one curve of the life, as it
is for a repair time made of steps. So a corner costs a few knots, and needs no quadrature.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import NUMPY, Array
from stlemq_model.core.integration.rational import least_squares

DEGREE = 5
# For each move of the knots, the power of a piece's width that its error is taken to follow. It is
# DEGREE + 1 on a smooth curve, and far less at a corner. A high power also makes a cautious move.
_ORDERS = (6, 6, 3, 3, 3, 4, 4, 6, 6, 8, 4, 6, 8, 6, 8, 10)


class SampledCurves(NamedTuple):
    """Sampled curves that share their weights in a least-squares fit."""

    values: Array  # [order, stock, curve]: the curves, then their downward slopes
    allowed: Array  # likewise: the error that counts as 1


class Spline(NamedTuple):
    knots: Array
    weights: list[Array]  # [knot, curve], for each set of curves
    precision: Array  # [knot]: a change of a weight that is far too small to matter
    miss: float  # the worst error, as a multiple of what is allowed


def fit_spline(stock: Array, sets: Sequence[SampledCurves], counts: Sequence[int]) -> Spline:
    """Knots that serve every curve. They move until the error is even (de Boor, 1973)."""
    counts = [counts[0], *(n for n in counts[1:] if 1.55 * n < len(stock))]
    # Edges are positions among the samples. At first, few knots go to the lowest fifth of them.
    edges, shares = (len(stock) - 1) * np.array([0, 0.1, 0.2, 1]), np.array([0.1, 0.3, 8.0])
    best = None
    for count in counts:
        for moves, order in enumerate(_ORDERS):
            edges = _even_shares(edges, shares, count)
            knots = np.exp(np.interp(edges[1:], np.arange(len(stock)), np.log(stock)))
            weights, precision, errors = _least_squares(stock, knots, sets)
            if best is None or errors.max() < best.miss:
                best = Spline(knots, weights, precision, float(errors.max()))
            if best.miss <= 1:
                return best
            by_piece = np.maximum.reduceat(errors, edges[:-1].astype(int))
            shares = np.maximum(by_piece, 1e-3) ** (1 / order)
            needed = shares.sum()  # knots, roughly, once the first move has spread the error
            if moves and order > DEGREE and needed > 1.25 * count:
                break
    assert best is not None
    return best


def _even_shares(edges: Array, shares: Array, count: int) -> Array:
    """New edges, as positions among the samples, with equal shares and some samples between."""
    widths = np.diff(edges)
    for _ in range(4):
        shares = np.minimum(shares, widths * shares.sum() / count / 1.5)
    total = np.append(0.0, np.cumsum(shares))
    return np.interp(np.linspace(0, total[-1], count + 1), total, edges)


def _least_squares(
    stock: Array, knots: Array, sets: Sequence[SampledCurves]
) -> tuple[list[Array], Array, Array]:
    """The weights of each set of curves, their precision, and the worst miss at each sample."""
    below = np.maximum(1 - stock[:, None] / knots, 0)
    lower = NUMPY.power(below, DEGREE - 1)
    matrix = np.array([lower * below, lower * (DEGREE / knots)])
    weights, worst, effect = [], np.zeros(len(stock)), np.zeros(len(knots))
    for values, allowed in sets:
        strictest = allowed.min(axis=2, keepdims=True)
        rows, wanted = (np.concatenate(array / strictest) for array in (matrix, values))
        solution = least_squares(rows.T, wanted)
        errors = np.abs(matrix @ solution - values) / allowed
        worst = np.maximum(worst, errors.max(axis=(0, 2)))
        effect = np.maximum(effect, rows.max(axis=0))
        weights.append(solution / knots[:, None] ** DEGREE)
    return weights, 0.004 / (effect * knots**DEGREE), worst
