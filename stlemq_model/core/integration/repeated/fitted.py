"""`Later` as plain algebra, for one pair of shapes over one band of loads."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr
from stlemq_model.core.load import Band

from .dips import LIGHTEST
from .later import Later
from .polynomials import Position
from .surfaces import Surface

_KNEE = 10.5  # not whole: CasADi would expand such a power, and its Hessian would overflow


@dataclass(frozen=True)
class Coordinates:
    """The variables in which the tables are simplest."""

    band: Band
    power: float  # at light loads, fields go with powers of the load that this one divides
    least_gap: float  # dips are about 1 / odds + least_gap outages apart
    waves: bool  # dips come in waves that outlast a repair, so the backlog follows their gaps too
    last_failure: float  # the w past which next to no run survives
    sharpness: float  # of the bend there

    def covered(self, odds: Expr) -> Expr:
        """The odds, levelling off smoothly at the top of an open-ended band."""
        if not self.band.open_ended:
            return odds
        return (odds**-_KNEE + self.band.high**-_KNEE) ** (-1 / _KNEE)

    def position(self, ops: Algebra, odds: Expr) -> Expr:
        """Where these odds stand in the band, from -1 to 1."""
        low, high = self._ends
        return (2 / (high - low)) * ops.log(1 + odds**self.power) - (high + low) / (high - low)

    def odds_at(self, positions: Array) -> Array:
        """The inverse of `position`."""
        low, high = self._ends
        return np.asarray(np.expm1(low + (high - low) * (positions + 1) / 2) ** (1 / self.power))

    def log_gap(self, ops: Algebra, odds: Expr) -> Expr:
        """About the log of the stock between two dips. Their waves stand still in this unit."""
        return ops.log(1 / odds + self.least_gap)

    def overshoot(self, ops: Algebra, w: Expr) -> Expr:
        """How far a run goes on past the last failure, where a higher S changes no failure."""
        return ops.log(1 + ops.exp(self.sharpness * (w - self.last_failure))) / self.sharpness

    @property
    def _ends(self) -> list[float]:
        odds = np.array([max(self.band.low, LIGHTEST), self.band.high])
        return list(np.log1p(odds**self.power).tolist())


class Backlog(NamedTuple):
    """`area` or `reach` over (1 + odds)^order, as what the dips above two levels would cause."""

    above_failure: Surface
    above_threshold: Surface


@dataclass(frozen=True, eq=False)
class Fitted:
    """Polynomials in the load, and surfaces over the load and the policy."""

    mean_life: float  # in failure units
    coordinates: Coordinates
    polynomials: Array  # rows of weights for size and depth, each over 1 + odds
    early: Surface
    early_mean: Surface
    area: Backlog
    reach: Backlog

    def __call__(self, ops: Algebra, w: Expr, b: Expr, load: Expr, service: bool) -> Later:
        """At w = log(run length / failure unit) and b = log(S / mean outage)."""
        # A load that is a plain number is worked out here, and leaves only numbers behind.
        load_ops = NUMPY if isinstance(load, float) else ops
        at = self.coordinates
        loaded = LIGHTEST + (1 - LIGHTEST) * load
        odds = load_ops.share(1 / load_ops.positive(1 / loaded - 1, 1e-15))
        covered = load_ops.share(at.covered(odds))
        in_band = load_ops.share(at.position(load_ops, covered))
        position = Position(load_ops, in_band, self.polynomials.shape[1])
        values = position.polynomials(self.polynomials)
        size, depth = values[0], values[1]

        in_gaps = ops.share(b - at.log_gap(load_ops, covered))
        to_failure = ops.share(b - at.overshoot(ops, w))

        def backlog(parts: Backlog) -> Expr:
            uncapped = parts.above_failure(ops, w, to_failure, position)
            return uncapped - parts.above_threshold(ops, w, in_gaps if at.waves else b, position)

        # Past the top of the band, dips grow as in heavy traffic, and only the backlog deepens.
        growth, spare = load_ops.share(1 + odds), load_ops.share(1 + covered)
        return Later(
            size=load_ops.share(size * growth),
            frequency=load_ops.share(load / size),
            depth=load_ops.share(depth * spare),
            overrun=depth * (odds - covered) if at.band.open_ended else None,
            early=self.early(ops, w, in_gaps, position),
            early_mean=self.early_mean(ops, w, in_gaps, position),
            area=growth * spare * backlog(self.area),
            reach=growth * backlog(self.reach) if service else 0.0,
        )
