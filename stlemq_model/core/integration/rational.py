"""Rational functions of x >= 0, fitted to weighted samples and measured on many more.

A function is a constant plus bumps (a x + b) / ((x - c)^2 + d), with no pole where x can go. Given
the poles, the rest is one linear solve. A second linear solve moves them to better places (vector
fitting: Gustavsen and Semlyen, 1999), and from those of a similar function one move is mostly all
it takes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr

from .aaa import aaa_poles
from .layout import Part

MOST_BUMPS = 24
_FITTED = slice(0, None, 2)  # every other sample is fitted, and all are checked


@dataclass(frozen=True, eq=False)
class Rational(Part):
    """A constant plus bumps."""

    constant: float
    bumps: Array  # the rows are a, b, c and d

    def __call__(self, ops: Algebra, x: Expr) -> Expr:
        """The value at a shared x."""
        (bumps,) = ops.sums(lambda a, b, c, d: [(a * x + b) / ((x - c) ** 2 + d)], x, *self.bumps)
        return bumps + self.constant

    def padded(self, count: int) -> "Rational":
        """The same function in at least so many bumps, to share a layout: the last is split."""
        parts = max(count - self.bumps.shape[1], 0) + 1
        piece = self.bumps[:, -1:] / [[parts], [parts], [1], [1]]
        return Rational(self.constant, np.hstack([self.bumps[:, :-1], *[piece] * parts]))


class Target(NamedTuple):
    """A function to fit. An error e in y counts as weight * (exp |e| - 1), as befits a log."""

    x: Array  # rising
    y: Array
    weight: Array  # such that an error that counts as 1 is just allowed
    scale: float = 1.0  # similar functions have like poles in x / scale
    top: float = np.inf  # no larger x is ever asked for
    multiple: int = 2  # bumps come in multiples of this, so that unlike shapes often share a layout


class Poles(NamedTuple):
    """Pairs of poles, each the roots of (x - c)^2 + d."""

    c: Array
    d: Array

    def times(self, factor: float) -> "Poles":
        return Poles(factor * self.c, factor**2 * self.d)


class RationalFit(NamedTuple):
    """A function, and how it did."""

    function: Rational
    miss: float  # the worst error, as a multiple of what is allowed
    worst: int  # the sample that has it
    scale: float  # the target's

    @property
    def poles(self) -> Poles:
        return Poles(*self.function.bumps[2:])


def fit_afresh(target: Target, goal: float = 1.0) -> RationalFit:
    """The fewest bumps whose miss is within `goal`, or else the point where more stop paying."""
    best = fit = _improved(target, Poles(np.zeros(1), np.full(1, target.scale**2)), 2, goal)
    for count in range(2, MOST_BUMPS + 1):
        may_end = count % target.multiple == 0
        fit = _improved(target, _one_more(target, fit), 4 if may_end else 2, goal)
        if may_end and fit.miss < max(0.8 * best.miss, goal):
            best = fit
        if best.miss <= goal:
            return best
    # A corner or a very narrow distribution needs poles close to the axis, which AAA finds better.
    x, y, weight = target.x[_FITTED], target.y[_FITTED], target.weight[_FITTED]
    for roots in aaa_poles(x, y, weight, 2 * MOST_BUMPS):
        upper, real = roots[roots.imag > 0], roots[roots.imag == 0].real
        height = np.maximum(0.5 * np.abs(real - target.scale), 0.1 * np.abs(real))
        lifted = np.concatenate([upper, real + 1j * np.minimum(height, np.abs(real))])
        poles = _paired(target, lifted.real, lifted.imag)
        if poles and (fit := _solve(target, poles, digits=17)).miss < max(0.8 * best.miss, goal):
            best = fit
        if best.miss <= goal:
            break
    return best


def fit_near(target: Target, similar: RationalFit) -> RationalFit:
    """A fit that starts from the poles of a similar function, and keeps their number if it can."""
    if similar.miss <= 1:
        fit = _improved(target, similar.poles.times(target.scale / similar.scale), 4)
        for _ in range(2):
            if fit.miss > 1:
                fit = _improved(target, _one_more(target, fit), 3)
        if fit.miss <= 1:
            return fit
    return fit_afresh(target)


def _improved(target: Target, poles: Poles, moves: int, goal: float = 1.0) -> RationalFit:
    """The best fit over a few moves of the poles."""
    fits: list[RationalFit] = []
    while len(fits) < moves and not (fits and fits[-1].miss <= goal):
        poles = _moved(target, poles)
        fits.append(_solve(target, poles))
    return min(fits, key=lambda fit: fit.miss)


def _one_more(target: Target, fit: RationalFit) -> Poles:
    """The fit's poles, and a pair over its worst error, as wide as the samples there suggest."""
    x, (c, d) = target.x[fit.worst], fit.poles
    height = min(x, float(np.ptp(target.x[max(fit.worst - 12, 0) : fit.worst + 13])))
    return Poles(np.append(c, x - height / 2), np.append(d, 0.7 * height**2))


def _basis(x: Array, poles: Poles) -> Array:
    """Rows of (x - c) / ((x - c)^2 + d) for each pair, then of 1 / ((x - c)^2 + d)."""
    distance = x - poles.c[:, None]
    bump = 1 / (distance**2 + poles.d[:, None])
    return np.concatenate([distance * bump, bump])


def least_squares(rows: Array, values: Array) -> Array:
    """The multiples of `rows` that add up closest to `values`; zeros if that is ill-posed."""
    if len(rows) > len(values):
        return np.zeros((len(rows), *values.shape[1:]))
    solution = lapack.dgels(rows.T, values)[1][: len(rows)]
    return np.asarray(solution) if np.isfinite(solution).all() else np.zeros(solution.shape)


def _solve(target: Target, poles: Poles, digits: int = 13) -> RationalFit:
    """The least-squares fit with these poles."""
    x, y, weight = target.x[_FITTED], target.y[_FITTED], target.weight[_FITTED]
    solution = least_squares(np.concatenate([weight * _basis(x, poles), [weight]]), weight * y)
    a, b = solution[:-1].reshape(2, -1)
    function = Rational(
        float(solution[-1]), np.array([*shortened(np.array([a, b - a * poles.c]), digits), *poles])
    )
    errors = np.fmin(np.abs(function(NUMPY, target.x) - target.y), 200)
    worst = np.argmax(target.weight * errors)
    miss = float(np.max(target.weight * np.expm1(errors)))
    return RationalFit(function, miss, int(worst), target.scale)


def _moved(target: Target, poles: Poles) -> Poles:
    """Better poles: fit y * (1 + some bumps) with the old ones, and take that factor's zeros."""
    x, y, weight = target.x[_FITTED], target.y[_FITTED], target.weight[_FITTED]
    basis, count = weight * _basis(x, poles), len(poles.c)
    factor = least_squares(np.concatenate([-y * basis, basis, [weight]]), weight * y)[: 2 * count]
    # A matrix whose eigenvalues are the poles, less the update that turns them into the zeros.
    matrix, first = np.diag(np.concatenate([poles.c, poles.c])), np.arange(count)
    matrix[first, count + first], matrix[count + first, first] = -poles.d, 1.0
    matrix[:count] -= factor
    real, imaginary = lapack.dgeev(matrix, compute_vl=False, compute_vr=False)[:2]
    return _paired(target, real, imaginary) or poles


def _paired(target: Target, real: Array, imaginary: Array) -> Poles | None:
    """Roots as pairs, with none where x can go or hidden between two samples."""
    on_axis = real[imaginary == 0]
    mirrored = np.where(on_axis <= target.top, -np.abs(on_axis), on_axis)
    left, right = np.sort(mirrored).reshape(-1, 2).T
    centre, height = real[imaginary > 0], imaginary[imaginary > 0]
    fitted = target.x[_FITTED]
    spacing = np.interp(centre, fitted[1:], fitted[1:] - fitted[:-1], left=0.0)
    unsampled = (fitted[-1] < centre) & (centre < target.top)
    height = np.maximum(height, np.where(unsampled, centre, spacing) / 2)

    # Short numbers keep NL files small, and the other coefficients make up for the rounding.
    pairs = np.hstack([[centre, height**2], [(left + right) / 2, -(((right - left) / 2) ** 2)]])
    c, d = shortened(pairs, 8)
    roots = c + np.array([[-1], [1]]) * np.sqrt(np.maximum(-d, 0))
    inside = (d <= 0) & (roots >= 0) & (roots <= target.top)
    return Poles(c, d) if np.isfinite(roots).all() and not inside.any() else None


def shortened(values: Array, digits: int | Array) -> Array:
    """`trim` for an array."""
    places = np.maximum(digits - 1 - np.floor(np.log10(np.abs(values) + 1e-280)), 0)
    scale = 10.0**places
    return np.asarray(np.rint(values * scale) / scale)
