"""Tables of best costs, made for many machines at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np

from stlemq_model.core.evaluation import controllable_cost
from stlemq_model.core.plant import Plant
from stlemq_model.core.progress import progress

from .best_cost import Axis, BestCost, best_costs
from .curves import CostCurve, Line, measure
from .pieces import Piece, convex_pieces
from .plane import Plane

INTERVALS = 16  # between the first samples of a table with one input
POLE_HEIGHT = 1000  # in usual costs; it keeps the coefficients in a sane range
TOGETHER = 20  # tables that are made side by side, which bounds the memory


class Request(NamedTuple):
    """What a table is to hold. Equal requests get one table."""

    plant: Plant
    axes: tuple[Axis, ...]
    tolerance: float


@dataclass(frozen=True, eq=False)
class CostTable:
    """A lower bound on a machine's best cost: at any inputs, the lowest of the pieces there.

    Where there is no piece, the machine cannot run.
    """

    request: Request
    pieces: tuple[Piece, ...]

    @property
    def error(self) -> float:
        """The tolerance that it keeps. That is the one asked for, unless the cost has a jump."""
        excess = max((piece.excess for piece in self.pieces), default=0.0)
        return self.request.tolerance * (1 + max(excess, 0.0))

    def nearest(self, path: str, value: float) -> float:
        """The value of an input that is closest to this one among those that the pieces cover."""
        within = (np.clip(value, p.inputs[path].min(), p.inputs[path].max()) for p in self.pieces)
        return float(min(within, key=lambda covered: abs(covered - value), default=value))

    def __deepcopy__(self, memo: object) -> Self:
        return self


_IN_USE: WeakValueDictionary[Request, CostTable] = WeakValueDictionary()


def tables_for(requests: Sequence[Request]) -> list[CostTable]:
    """The table for each request. One that some block still holds is not made again."""
    tables = {request: table for request in requests if (table := _IN_USE.get(request))}
    missing = [request for request in dict.fromkeys(requests) if request not in tables]
    with progress() as report:
        for done in range(0, len(missing), TOGETHER):
            group, status = missing[done : done + TOGETHER], f"{done} of {len(missing)} tables made"
            makers = [_maker(*pair) for pair in zip(group, _own_costs(group), strict=True)]
            while busy := [maker for maker in makers if maker.lines]:
                report(status)
                found = iter(measure([line for maker in busy for line in maker.lines]))
                for maker in busy:
                    maker.advance(list(islice(found, len(maker.lines))))
            for request, maker in zip(group, makers, strict=True):
                tables[request] = _IN_USE[request] = CostTable(request, tuple(maker.pieces))
    return [tables[request] for request in requests]


def _own_costs(requests: Sequence[Request]) -> list[float]:
    """The controllable cost of each plant as it stands.

    One that cannot run is costed with single breakdowns and without its floor.
    """
    plants = [request.plant for request in requests]
    costs = best_costs([(plant, {}) for plant in plants])
    stuck = np.flatnonzero(np.isnan(costs))
    eased = {"breakdowns": "single", "min_fill_rate": None}
    costs[stuck] = best_costs([(plants[i].replace(eased), {}) for i in stuck])
    return [float(own) for own in map(controllable_cost, plants, costs)]


def _maker(request: Request, own_cost: float) -> "Plane | _OneLine":
    function = BestCost(*request, own_cost)
    moving = [axis for axis in request.axes if axis.low < axis.high]
    if len(moving) == 2:
        return Plane(function)
    return _OneLine(function, moving[0] if moving else request.axes[0])


class _OneLine:
    """The making of a table in which one input moves. It is used as a `Plane` is."""

    def __init__(self, function: BestCost, axis: Axis) -> None:
        held = {other.path: other.low for other in function.axes if other is not axis}
        self.lines = [Line(function, axis, held, INTERVALS, POLE_HEIGHT)]
        self.pieces: list[Piece] = []

    def advance(self, found: Sequence[list[CostCurve]]) -> None:
        line = self.lines.pop()
        for curve in found[0]:
            for at, costs in convex_pieces(curve):
                held = {path: np.full(len(at), value) for path, value in line.held.items()}
                self.pieces.append(Piece({line.axis.path: at, **held}, costs, curve.excess))
