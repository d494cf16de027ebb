"""The expectations that the cycle needs, as plain algebra, built once for each structure."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

import numpy as np

from stlemq_model.core.algebra import Algebra, Array, Expr
from stlemq_model.core.blas import one_blas_thread
from stlemq_model.core.distributions import Stepped
from stlemq_model.core.errors import AccuracyWarning, InputError
from stlemq_model.core.load import EVERY_LOAD, LINKED_LOAD, Band
from stlemq_model.core.parameters import Structure, load_of, structure_of
from stlemq_model.core.plant import Plant
from stlemq_model.core.scipy_distribution import SciPyDistribution

from .curves import FailureCurves, RepairCurves
from .layout import Part
from .lives import Life, RunMoments
from .quadrature import quadrature_rule
from .repeated.building import fit_refill
from .repeated.corners import split_first_repair
from .repeated.fitted import FittedRefill
from .repeated.refill import RefillRule
from .repeated.spline import DEGREE
from .shortfall import BothExponential, Shortfall, ShortfallRule
from .steps import Steps, steps_rule

REFUSED = 1e-2  # a rule with a worse error is of no use
_ONSET = np.array([0.005, 0.06, 0.7, 10, 300])  # odds of a failure
ROUGH = 1e-5  # all that is promised for a SciPy distribution, or a repair time made of steps


class Integrals(Protocol):
    """What `cycle` asks for. `FixedRule` answers in algebra, `Adaptive` by adaptive integration."""

    @property
    def published(self) -> bool: ...

    @property
    def repeated(self) -> bool: ...

    @property
    def safety(self) -> bool: ...

    @property
    def repair_moments(self) -> tuple[float, float]:
        """E[L] and E[L^2] in repair units."""
        ...

    @property
    def life(self) -> Life: ...

    @property
    def refill(self) -> RefillRule | None:
        """What failures after the first add, unless there are none or `dips` gives them."""
        ...

    def run(self, ops: Algebra, w: Expr) -> RunMoments:
        """See `Life.run`."""
        ...

    def shortfall(self, ops: Algebra, w: Expr, b: Expr, reserve: Expr, service: bool) -> Shortfall:
        """See the `shortfall` module."""
        ...

    def dips(self, ops: Algebra, first: Expr, later: Expr, decay: Expr) -> tuple[Expr, Expr]:
        """With two exponential times: the dips that reach zero stock, and the stock area in dips.

        Stock is measured in lots S - r. Failures strike at level s with intensity
        first * exp(-first * s) + later * (1 - exp(-first * s)), and each starts a dip that passes
        level x < s on average exp(-decay * (s - x)) times on its way down.
        """
        ...


@dataclass(frozen=True, eq=False)
class FixedRule(Part):
    """Closed forms, fits and fixed nodes. Rules of one `layout` differ only in their `numbers`."""

    published: bool
    repeated: bool
    safety: bool
    life: Life
    shortfall_rule: ShortfallRule
    repair_moments: tuple[float, float]
    onset: Array  # for the search: the w at which failures set in, from rare to all but certain
    error: float  # the worst measured relative error
    promise: float  # a larger error earns a warning
    tolerance: float
    refill: RefillRule | None = None

    def run(self, ops: Algebra, w: Expr) -> RunMoments:
        return self.life.run(ops, w)

    def shortfall(self, ops: Algebra, w: Expr, b: Expr, reserve: Expr, service: bool) -> Shortfall:
        return self.shortfall_rule(ops, self.life, w, b, reserve, service)

    def coarser(self) -> "FixedRule":
        """A quicker rule, good enough to tell the search where to look."""
        refill = self.refill.coarser() if isinstance(self.refill, FittedRefill) else self.refill
        return replace(self, shortfall_rule=self.shortfall_rule.coarser(), refill=refill)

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
        if self.refill:
            return (
                f"The fit for repeated breakdowns with these failure and repair times is only good "
                f"to about {self.error:.0e} of the controllable cost, short of {self.promise:.0e}. "
                "Check results with method='adaptive', or choose less extreme distributions."
            )
        return (
            f"The quadrature for these failure and repair times is only good to about "
            f"{self.error:.0e}, short of tolerance = {self.tolerance:g}. Check results "
            "with method='adaptive', choose smoother or less extreme distributions (for many "
            "repair samples, a fitted one), or accept this by raising tolerance."
        )


@lru_cache(maxsize=16_384)
@one_blas_thread
def cached_rule(structure: Structure) -> FixedRule:
    """The rule for a structure, however good or bad."""
    if structure.band:
        return _repeated_rule(structure, structure.band)
    if structure.safety:
        return replace(cached_rule(replace(structure, safety=False)), safety=True)
    failure, repair, tolerance = structure.failure, structure.repair, structure.tolerance
    curves = FailureCurves.of(failure, tolerance)
    shortfall, shortfall_error = _shortfall_rule(structure, curves)
    if isinstance(shortfall, Steps):
        life, life_error = curves.life(3 + shortfall.order)
    else:
        life, life_error = curves.run()
    foreign = any(isinstance(time, SciPyDistribution) for time in (failure, repair))
    rough = foreign or isinstance(repair, Stepped)
    return FixedRule(
        published=structure.published,
        repeated=structure.repeated,
        safety=False,
        life=life,
        shortfall_rule=shortfall,
        repair_moments=(repair.moment(1), repair.moment(2)),
        onset=failure.log_quantiles(_ONSET),
        error=max(shortfall_error, life_error),
        promise=max(10 * tolerance, ROUGH if rough else 0.0),
        tolerance=tolerance,
    )


def _repeated_rule(structure: Structure, band: Band) -> FixedRule:
    failure, repair = structure.failure, structure.repair
    promise = max(band.promise, 10 * structure.tolerance)
    curves, life, life_error = _life(replace(structure, band=None), min(promise / 12, 2e-5))
    first = split_first_repair(repair, promise, structure.safety)
    refill, error = fit_refill(curves, first, band, promise)
    return FixedRule(
        published=False,
        repeated=True,
        safety=structure.safety,
        life=life,
        shortfall_rule=first.exact,
        repair_moments=(repair.moment(1), repair.moment(2)),
        onset=failure.log_quantiles(_ONSET),
        error=max(error, life_error),
        promise=promise,
        tolerance=structure.tolerance,
        refill=refill,
    )


@lru_cache(maxsize=64)
def _life(structure: Structure, tolerance: float) -> tuple[FailureCurves, Life, float]:
    """The part of a rule for repeated breakdowns that every load shares, and its error."""
    curves = FailureCurves.of(structure.failure, tolerance)
    # These bumps, by order, are enough for nearly every life, so that machines share a layout.
    if tolerance > 1e-5:
        bumps = 10, 8, 8, 8, 8, 7
    elif isinstance(structure.repair, Stepped):  # each of its steps pays for spare ones
        bumps = 10, 10, 8, 8, 8, 8
    else:
        bumps = 10, 10, 10, 10, 8, 8
    return curves, *curves.life(DEGREE + 1, bumps)


def _shortfall_rule(structure: Structure, failure: FailureCurves) -> tuple[ShortfallRule, float]:
    repair, published = structure.repair, structure.published
    if failure.time.memoryless and repair.memoryless:
        return BothExponential(), 0.0
    if isinstance(repair, Stepped):
        return steps_rule(failure, repair.steps(), published)
    curves = RepairCurves.of(repair, failure.tolerance)
    nodes, error = quadrature_rule(failure, curves, published)
    if error <= max(ROUGH / 10, 10 * failure.tolerance):
        return nodes, error
    # The nodes cannot follow a corner or a very long tail. Steps can, as they need no density.
    steps, steps_error = steps_rule(failure, curves.steps(), published)
    if error <= np.nan_to_num(steps_error, nan=np.inf):
        return nodes, error
    return steps, steps_error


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


def linked_rule(plant: Plant, linked: Iterable[str]) -> FixedRule:
    """`fixed_rule` with these fields of `Parameters` as symbols, which start at the plant's."""
    structure = structure_of(plant, linked)
    if structure.band == EVERY_LOAD and not EVERY_LOAD.trusts(load := load_of(plant)):
        message = (
            f"The machine's load is {load:.6g}. With an input that moves the load, repeated "
            f"breakdowns are good to {EVERY_LOAD.promise:g} only up to a load of {LINKED_LOAD}. "
            "Check results with evaluate."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return fixed_rule(structure)
