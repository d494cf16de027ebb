"""Fixed functions of one variable, approximated once as plain algebra.

Each function runs between 0 and 1, so its log odds are fitted: as w plus a sum of bumps
(a w + b) / ((w - c)^2 + d). That is a rational function without real poles, so it is smooth for
every w and keeps its relative accuracy in both tails. The poles come from the AAA algorithm
(Nakatsukasa, Sete and Trefethen, 2018), weighted here, which SciPy's version does not offer.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr, trim

from .layout import Part

MOST_BUMPS = 24


@dataclass(frozen=True, eq=False)
class LogOdds(Part):
    """A fitted log(f / (1 - f)), and the tightest tolerance that it meets."""

    constant: float
    bumps: Array  # the rows are a, b, c and d
    error: float = np.inf

    def __call__(self, ops: Algebra, w: Expr) -> Expr:
        (bumps,) = ops.sums(lambda a, b, c, d: [(a * w + b) / ((w - c) ** 2 + d)], w, *self.bumps)
        return bumps + w + self.constant

    def split(self, ops: Algebra, w: Expr) -> tuple[Expr, Expr]:
        """f and 1 - f at a shared w."""
        odds = ops.share(ops.exp(self(ops, w)))
        return ops.share(odds / (1 + odds)), ops.share(1 / (1 + odds))


def fit_log_odds(
    w: Array, f: Array, rest: Array, floors: tuple[Expr, Expr], tolerance: float
) -> LogOdds:
    """Fit f to within tolerance * (f + floors[0]), and rest = 1 - f likewise with floors[1].

    Every other sample is held out of the fit, and all are checked.
    """
    allowed = tolerance * np.minimum(f + floors[0], rest + floors[1])
    # Lifting both tails by less than the error allowed keeps the log odds moderate.
    f_up, rest_up = f + 0.1 * tolerance * floors[0], rest + 0.1 * tolerance * floors[1]
    target, weight = np.log(f_up / rest_up) - w, np.maximum(f_up * rest_up / allowed, 0.1)
    best = LogOdds(0.0, np.array([[0.0], [0.0], [0.0], [1.0]]))
    for half in (slice(0, None, 2), slice(1, None, 2)):  # the greedy search can be unlucky once
        samples = w[half], target[half], weight[half]
        for poles in _poles(*samples):
            fit = _with_poles(*samples, poles)
            with np.errstate(all="ignore"):
                got, got_rest = fit.split(NUMPY, w)
                misses = np.abs(np.where(f < rest, got - f, got_rest - rest)) / allowed
            error = tolerance * float(misses.max())
            if error < 0.8 * best.error and _is_tame(fit, w):
                best = replace(fit, error=error)
            if best.error <= tolerance:
                return best
    return best


def _is_tame(fit: LogOdds, w: Array) -> bool:
    """Whether the fit never overflows, and stays down to the left of its samples."""
    inside, left = fit(NUMPY, w), fit(NUMPY, w[0] - np.arange(100.0))
    return bool(np.abs(inside).max() < 200 and -400 < left.min() <= left.max() < left[0] + 3)


def _poles(x: Array, y: Array, weight: Array) -> Iterator[NDArray[Any]]:
    """The poles in the upper half plane of ever better rational approximations to y."""
    free = np.ones(len(x), dtype=bool)
    error = weight * np.abs(y - np.average(y, weights=weight))
    for size in range(1, 2 * MOST_BUMPS + 2):
        free[np.argmax(np.where(free, error, -1.0))] = False
        support, values = x[~free], y[~free]
        cauchy = 1 / (x[free, None] - support)
        loewner = weight[free, None] * (y[free, None] - values) * cauchy
        norms = np.linalg.norm(loewner, axis=0) + 1e-300
        q = np.linalg.svd(np.linalg.qr(loewner / norms, mode="r"))[2][-1] / norms
        with np.errstate(all="ignore"):
            error[free] = np.nan_to_num(np.abs(loewner @ q / (cauchy @ q)))
        if size > 2 and (error[free].max() < 30 or size % 4 == 1) and q.sum():
            # The zeros of sum q / (x - support), as eigenvalues.
            shifted = support[1:] - support[0]
            matrix = np.diag(shifted) - np.outer(shifted * q[1:], np.ones(size - 1)) / q.sum()
            poles = np.linalg.eigvals(matrix).astype(complex) + support[0]
            real = poles[poles.imag == 0].real
            lift = np.maximum(0.5 * np.abs(real - np.median(x)), 0.1)
            yield np.concatenate([poles[poles.imag > 0], real + 1j * lift])


def _with_poles(x: Array, y: Array, weight: Array, poles: NDArray[Any]) -> LogOdds:
    """The least-squares fit with these poles."""
    # Short numbers keep NL files small, and the other coefficients make up for the rounding.
    c = np.array([round(z.real, 4 - int(np.log10(min(z.imag, 1)))) for z in poles])
    d = np.array([trim(v, 5) for v in poles.imag**2])
    bump = 1 / ((x[:, None] - c) ** 2 + d)
    basis = weight[:, None] * np.hstack([(x[:, None] - c) * bump, bump, np.ones((len(x), 1))])
    norms = np.linalg.norm(basis, axis=0)
    solution = np.linalg.lstsq(basis / norms, weight * y, rcond=1e-15)[0] / norms
    a, b = np.split(solution[:-1], 2)
    a, b = (np.array([trim(v, 13) for v in row]) for row in (a, b - a * c))
    return LogOdds(float(solution[-1]), np.array([a, b, c, d]))
