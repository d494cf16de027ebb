"""The expectations that the cycle needs, as plain algebra, built once for each structure."""

import warnings
from functools import lru_cache
from typing import Protocol

import numpy as np

from stlemq_model.core.algebra import Algebra, Expr
from stlemq_model.core.distributions import Stepped
from stlemq_model.core.errors import AccuracyWarning, InputError
from stlemq_model.core.parameters import Structure
from stlemq_model.core.scipy_distribution import SciPyDistribution

from .curves import FailureCurves, RepairCurves
from .shortfall import BothExponential, Quadrature, Rule, Shortfall, Steps

REFUSED = 1e-2  # a rule with a worse error is of no use
ROUGH = 1e-5  # all that is promised for a SciPy distribution, or a repair time made of steps


class Integrals(Protocol):
    """What `cycle` asks for. `FixedRule` answers in algebra, `Adaptive` by adaptive integration."""

    structure: Structure
    repair_moments: tuple[float, float]  # E[L] and E[L^2] in repair units

    def lost(self, ops: Algebra, n: int, w: Expr) -> tuple[Expr, Expr]:
        """See `FailureCurves.lost`."""
        ...

    def shortfall(self, ops: Algebra, w: Expr, b: Expr, service: bool) -> Shortfall:
        """See the `shortfall` module."""
        ...

    def dips(self, ops: Algebra, first: Expr, later: Expr, decay: Expr) -> tuple[Expr, Expr]:
        """With repeated breakdowns: the dips that reach zero stock, and the stock area in dips.

        Stock is measured in units of S. Failures strike at level s with intensity
        first * exp(-first * s) + later * (1 - exp(-first * s)), and each starts a dip that passes
        level x < s on average exp(-decay * (s - x)) times on its way down.
        """
        ...


class FixedRule:
    """Closed forms, fits and fixed nodes. `error` is their worst measured relative error."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        failure, repair, tolerance = structure.failure, structure.repair, structure.tolerance
        self.repair_moments = repair.moment(1), repair.moment(2)
        self._failure = FailureCurves(failure, tolerance)
        self.lost = self._failure.lost
        # For the search: the w at which failures set in, from rare to all but certain.
        self.onset = failure.log_quantiles(np.array([0.005, 0.06, 0.7, 10, 300]))
        self.shortfall = self._shortfall_rule()
        foreign = any(isinstance(time, SciPyDistribution) for time in (failure, repair))
        rough = foreign or isinstance(repair, Stepped)
        self.promise = max(10 * tolerance, ROUGH if rough else 0)
        orders = 3 + (self.shortfall.order if isinstance(self.shortfall, Steps) else 0)
        self.error = max(self.shortfall.error, *map(self._failure.lost_error, range(orders)))

    def _shortfall_rule(self) -> Rule:
        failure, repair, published = self._failure, self.structure.repair, self.structure.published
        if failure.time.memoryless and repair.memoryless:
            return BothExponential()
        if isinstance(repair, Stepped):
            return Steps(failure, repair.steps(), published)
        curves = RepairCurves(repair, failure.tolerance)
        rule = Quadrature(failure, curves, published)
        if rule.error <= max(ROUGH / 10, 10 * failure.tolerance):
            return rule
        # A corner or a very long tail defeats the nodes. Steps need no density, and do not mind.
        candidates: list[Rule] = [rule, Steps(failure, curves.steps(), published)]
        return min(candidates, key=lambda candidate: np.nan_to_num(candidate.error, nan=np.inf))

    def dips(self, ops: Algebra, first: Expr, later: Expr, decay: Expr) -> tuple[Expr, Expr]:
        # Nothing here divides by `decay` or `first` alone, so either may vanish.
        both = ops.share(first + decay)
        reach = (first - later) * ops.phi(1, both) + later * ops.phi(1, decay)
        early = ops.phi(1, first) - ops.phi(2, first) - ops.exp(-first) * ops.phi(2, decay)
        return ops.share(reach), (first - later) / both * early + later * ops.phi(3, decay)

    @property
    def warning(self) -> str | None:
        """What to tell the user if the rule falls short of the tolerance."""
        if self.error <= self.promise:
            return None
        return (
            f"The quadrature for these failure and repair times is only good to about "
            f"{self.error:.0e}, short of tolerance = {self.structure.tolerance:g}. Check results "
            "with method='adaptive', choose smoother or less extreme distributions (for many "
            "repair samples, a fitted one), or accept this by raising tolerance."
        )


cached_rule = lru_cache(maxsize=4096)(FixedRule)


def fixed_rule(structure: Structure) -> FixedRule:
    """The rule for a structure. Warns if it misses the tolerance, and refuses a useless one."""
    rule = cached_rule(structure)
    if not rule.error <= REFUSED:
        raise InputError(
            "failure.distribution, repair.distribution: no fixed rule serves this pair (its error "
            f"would be {rule.error:.0e}); choose smoother or less extreme distributions, or use "
            "simulate or evaluate(..., method='adaptive')"
        )
    if rule.warning:
        warnings.warn(rule.warning, AccuracyWarning, stacklevel=3)
    return rule
