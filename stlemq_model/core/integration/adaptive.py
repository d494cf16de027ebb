"""The cycle's expectations by adaptive integration, as a check on the fixed rule.

Nothing here uses a fit, a chosen node or a closed form of the rule.
"""

import warnings
from collections.abc import Callable

import numpy as np

from stlemq_model.core.algebra import Algebra, Array, Expr
from stlemq_model.core.errors import AccuracyWarning
from stlemq_model.core.parameters import Structure

from .lives import Life, RunMoments, run_from
from .quadrature import gauss
from .repeated.direct import RefinedRefill
from .repeated.refill import RefillRule
from .shortfall import Shortfall

_ODDS = 10.0 ** np.array([-30, -20, -13, -8, -4, -2, -1, 0, 1, 2, 4, 8, 13, 20, 30])
_PANELS, _HARD_PANELS = 50_000, 200  # taken at once, which bounds the memory


class Adaptive:
    """Answers `Integrals` for one policy at a time."""

    def __init__(self, structure: Structure, refill: RefillRule | None = None) -> None:
        self.structure = structure
        self.published, self.repeated = structure.published, structure.repeated
        self.safety = structure.safety
        self.repair_moments = structure.repair.moment(1), structure.repair.moment(2)
        self.life = Life()  # `RefinedRefill` asks nothing of it
        self.refill = refill
        if structure.band and not refill:
            self.refill = RefinedRefill(structure.failure, structure.repair)
        self._failure_marks, self._repair_marks = (
            np.append(time.log_quantiles(_ODDS), np.log(time.corners[time.corners > 0]))
            for time in (structure.failure, structure.repair)
        )

    def _over_failures(self, f: Callable[[Array], Array], w: float, marks: Array) -> float:
        """E[f(log(Y / y)); Y < y], with the range split at the marks."""
        density, own = self.structure.failure.density, self._failure_marks - w
        edges = np.concatenate([own, marks, -np.geomspace(0.5, 512, 11), [0.0]])
        return _integrate(lambda x: f(x) * density(np.exp(x + w)), edges[edges <= 0])

    def lost(self, ops: Algebra, n: int, w: Expr) -> tuple[Expr, Expr]:
        failed, survived = self.structure.failure.partial(0, np.exp(np.array([w])))
        if n == 0:
            return failed[0], survived[0]
        none = np.empty(0)
        lost = self._over_failures(lambda x: (-np.expm1(x)) ** n, w, none)
        kept = self._over_failures(lambda x: np.exp(x) * (1 - (n - 1) * np.expm1(x)), w, none)
        return lost, survived[0] + kept

    def run(self, ops: Algebra, w: Expr) -> RunMoments:
        return run_from(self.lost, ops, w)

    def shortfall(self, ops: Algebra, w: Expr, b: Expr, reserve: Expr, service: bool) -> Shortfall:
        reserve = reserve or 0.0
        above = np.exp(self._repair_marks) - reserve

        def moment(n: int) -> float:
            def f(x: Array) -> Array:
                cover = np.exp(x + b) + reserve
                return self.structure.repair.excess(n, cover) * (1 if n else cover)

            return self._over_failures(f, w, np.log(above[above > 0]) - b)

        return Shortfall(moment(2), moment(1), moment(0) if self.published else 0.0)

    def dips(self, ops: Algebra, first: Expr, later: Expr, decay: Expr) -> tuple[Expr, Expr]:
        from scipy.special import hyp1f1

        def intensity(s: Array) -> Array:
            return np.asarray(first * np.exp(-first * s) - later * np.expm1(-first * s))

        edges = np.append(0.0, np.geomspace(1e-18, 1, 37))
        reach = _integrate(lambda s: intensity(s) * np.exp(-decay * s), edges)
        area = _integrate(lambda s: intensity(s) * s**2 / 2 * hyp1f1(1, 3, -decay * s), edges)
        return reach, area


def _integrate(f: Callable[[Array], Array], edges: Array) -> float:
    edges = np.unique(edges)
    low, high = edges[:-1], edges[1:]
    wide_enough = high - low > 1e-15 * np.abs(low)
    low, high = low[wide_enough], high[wide_enough]
    total = error = 0.0
    with np.errstate(all="ignore"):
        for i in range(0, len(low), _PANELS):
            part, part_error = _over_panels(f, low[i : i + _PANELS], high[i : i + _PANELS])
            total, error = total + part, error + part_error
    if not error <= 1e-8 * total + 1e-30:
        message = f"Adaptive integration stopped with an error of {error:.0e} in {total:.3g}."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return total


def _over_panels(f: Callable[[Array], Array], low: Array, high: Array) -> tuple[float, float]:
    """The integral and its estimated error.

    Many repair samples make as many slivers, and two small Gauss rules settle most of those.
    """
    from scipy.integrate import tanhsinh  # slow to import, and rarely needed

    slivers = np.flatnonzero(high - low < 0.01)
    rough, fine = (_gauss(f, low[slivers], high[slivers], count) for count in (4, 7))
    agreed = np.abs(fine - rough) <= 1e-13 * np.abs(fine).sum() / np.sqrt(len(fine))
    total, error = fine[agreed].sum(), np.abs(fine - rough)[agreed].sum()
    low, high = np.delete(low, slivers[agreed]), np.delete(high, slivers[agreed])
    for i in range(0, len(low), _HARD_PANELS):
        ends = low[i : i + _HARD_PANELS], high[i : i + _HARD_PANELS]
        result = tanhsinh(f, *ends, rtol=1e-13, atol=1e-200, minlevel=3, maxlevel=7)
        total, error = total + np.sum(result.integral), error + np.sum(result.error)
    return float(total), float(error)


def _gauss(f: Callable[[Array], Array], low: Array, high: Array, count: int) -> Array:
    (nodes, weights), widths = gauss(count), high - low
    return np.asarray(widths * (f(low[:, None] + widths[:, None] * nodes) @ weights))
