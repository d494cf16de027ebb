"""The best cost of a machine as a block of a mixed-integer linear model."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_mutable_parameters

from stlemq_model.core.cycle import COST_TERMS
from stlemq_model.core.errors import AccuracyWarning, InputError, brief
from stlemq_model.core.evaluation import Evaluation
from stlemq_model.core.garbage import collector_paused
from stlemq_model.core.parameters import LOADING, linkable
from stlemq_model.core.plant import Plant, require_plant

from ..compat import declare_block
from ..links import Links, member, resolve
from .best_cost import Axis, best_evaluation
from .formulation import can_close, formulate
from .table import CostTable, Request, tables_for

TOLERANCES = (1e-5, 0.5)  # the least and the most
SOLVER_SLACK = 1e-5  # of an input's range: how far a MIP solver's tolerances may let it stray


class _Member(NamedTuple):
    """What one member is built from."""

    table: CostTable
    links: Links


class PiecewiseEmqBlockData(BlockData):
    """One machine: a member of a `PiecewiseEmqBlock`."""

    _table: CostTable

    def evaluation(self) -> Evaluation:
        """The best policy at the present inputs, and its exact figures.

        Returns:
            The policy, its cost rate and its other figures. A closed machine has a fill rate of 1,
            and 0 for all the rest.

        Raises:
            InputError: The machine cannot run at the present inputs.

        Example:
            >>> import pyomo.environ as pyo
            >>> import stlemq_model as emq
            >>> from stlemq_model.pyomo import PiecewiseEmqBlock
            >>> m = pyo.ConcreteModel()
            >>> m.room = pyo.Var(bounds=(1000, 9000), initialize=5000)
            >>> plant = emq.paper.plant(gamma=2, holding=0.01)
            >>> m.press = PiecewiseEmqBlock(plant=plant, inputs={"max_threshold": m.room})
            >>> round(m.press.evaluation().threshold)
            5000
        """
        plant, axes, _ = self._table.request
        point = {axis.path: float(pyo.value(self.inputs[axis.path])) for axis in axes}
        slack = {axis.path: SOLVER_SLACK * (axis.high - axis.low) for axis in axes}
        if can_close(axes):
            # Before a solve, `running` has no value.
            is_off = self.running.value is not None and self.running.value < 0.5
            if point["demand_rate"] <= (slack["demand_rate"] if is_off else 0):
                return _closed_evaluation()
        for path, value in point.items():
            nearest = self._table.nearest(path, value)
            point[path] = nearest if abs(nearest - value) <= slack[path] else value
        try:
            return best_evaluation(plant, point)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def _build(self, table: CostTable, links: Links) -> None:
        axes = table.request.axes
        if not table.pieces and not can_close(axes):
            ranges = " and ".join(f"{path} from {low:g} to {high:g}" for path, low, high in axes)
            raise InputError(
                f"{self.name}: with {ranges}, the machine can nowhere keep within its limits, "
                "keep up with its demand and meet its min_fill_rate"
            )
        if table.error > table.request.tolerance:
            message = (
                f"{self.name}: cost_rate is a lower bound, but in places it may be too low by "
                f"{table.error:.1e} of the controllable cost, not {table.request.tolerance:g}. "
                "The best cost jumps there, or is not known so closely."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        self._table = table
        self.inputs = pyo.Expression(list(links), initialize=links, doc="Linked parameters")
        formulate(self, table, self.inputs)


def _closed_evaluation() -> Evaluation:
    nothing: dict[str, Any] = {field.name: 0.0 for field in fields(Evaluation)}
    return replace(Evaluation(**nothing), fill_rate=1.0, costs=dict.fromkeys(COST_TERMS, 0.0))


@declare_block(PiecewiseEmqBlockData)
class PiecewiseEmqBlock(pyo.Block):
    """A machine's best cost as a linear model of one or two inputs, for any MIP solver.

    The rate, threshold and safety stock are optimised inside, under the plant's own limits and
    floor. Each member has the linear Expression `cost_rate`, the method `evaluation` and, if its
    demand can reach 0, the binary `running`. Inputs at which the machine cannot run are infeasible.

    Provided that the host model gains from a lower `cost_rate`, that is never above the machine's
    best cost, so the solver's bound is a bound for the exact plan. This rests on measuring the cost
    between the breakpoints, and on the search that `solve` makes for one machine.

    Args:
        *sets: Index sets, as for any Pyomo block.
        plant: A `Plant`, or a mapping from index to `Plant`.
        inputs: Maps one or two parameter paths to Vars of the host model, whose bounds give the
            range of the table. A share of a store is `max_threshold`. An indexed Var, or a dict,
            gives each member its own entry. Further paths may map to constants.
        tolerance: How far `cost_rate` may lie below the best cost, as a share of the controllable
            cost at those inputs, or of a tenth of the plant's own if that is more.
        **keys: Passed on to `pyo.Block`.

    Raises:
        InputError: A path cannot be linked, an input is no Var or lacks constant bounds, there are
            more than two, or a machine can neither run anywhere within them nor close.

    Example:
        >>> import pyomo.environ as pyo
        >>> import stlemq_model as emq
        >>> from stlemq_model.pyomo import PiecewiseEmqBlock
        >>> m = pyo.ConcreteModel()
        >>> m.share = pyo.Var([1, 2], bounds=(0, 400))
        >>> plant = emq.paper.plant(gamma=2, holding=0.01)
        >>> m.line = PiecewiseEmqBlock([1, 2], plant=plant, inputs={"demand_rate": m.share})
        >>> m.order = pyo.Constraint(expr=m.share[1] + m.share[2] == 300)
        >>> m.cost = pyo.Objective(expr=sum(b.cost_rate + 500 * b.running for b in m.line.values()))
        >>> results = pyo.SolverFactory("highs").solve(m)
        >>> sorted(round(b.evaluation().cost_rate, 1) for b in m.line.values())
        [0.0, 4277.6]
    """

    _plants: Plant | dict[Any, Plant]
    _sources: dict[str, Any]
    _tolerance: float

    def __init__(
        self,
        *sets: Any,
        plant: Plant | Mapping[Any, Plant],
        inputs: Mapping[str, Any],
        tolerance: float = 1e-3,
        **keys: Any,
    ) -> None:
        if not isinstance(inputs, Mapping):
            raise InputError(f"inputs = {brief(inputs)}: must map parameter paths to Vars")
        least, most = TOLERANCES
        if not isinstance(tolerance, Real) or not least <= float(tolerance) <= most:
            rule = f"must be a number from {least:g} to {most:g}"
            raise InputError(f"tolerance = {brief(tolerance)}: {rule}")
        super().__init__(*sets, rule=_build_member, **keys)
        self._plants = dict(plant) if isinstance(plant, Mapping) else require_plant(plant)
        self._sources, self._tolerance = dict(inputs), float(tolerance)
        self._prepared: dict[Any, _Member] = {}

    def construct(self, data: Any = None) -> None:
        """Build every member. Pyomo calls this."""
        with collector_paused():  # collections over a growing model make the build quadratic
            super().construct(data)

    def _member(self, index: Any) -> _Member:
        """What a member is built from. The first call makes the tables of all members at once."""
        if index not in self._prepared:
            indices = self.index_set() if self.index_set().isfinite() else []
            self._prepare([index, *(i for i in indices if i != index and i not in self)])
        return self._prepared.pop(index)

    def _prepare(self, indices: Sequence[Any]) -> None:
        requests, links = zip(*map(self._request, indices), strict=True)
        members = map(_Member, tables_for(requests), links)
        self._prepared = dict(zip(indices, members, strict=True))

    def _request(self, index: Any) -> tuple[Request, Links]:
        own = require_plant(member(self._plants, index, "plant"))
        plant, links = resolve(own, self._sources, index)
        axes = [_axis(path, member(self._sources[path], index, path)) for path in links]
        if not 1 <= len(axes) <= 2:
            given = f"has {len(axes)}: {', '.join(links)}" if axes else "has none"
            raise InputError(
                f"inputs: a PiecewiseEmqBlock takes one or two Vars, but {given}; "
                "EmqBlock takes any number"
            )
        # The first input takes few values, and each value of the load needs its own quadrature.
        field = linkable(plant)
        axes.sort(key=lambda axis: _axis_order(axis.path, field[axis.path]))
        return Request(plant, tuple(axes), self._tolerance), links


def _axis_order(path: str, field: str) -> tuple[bool, bool, bool, str]:
    """A demand comes first, then any other input that moves the load, and a store last."""
    return path != "demand_rate", field not in LOADING, path == "max_threshold", path


def _axis(path: str, source: Any) -> Axis:
    """The range of an input. Refuses whatever could change after the table is made."""
    name = f"inputs[{path!r}] = {source}"
    if not source.is_potentially_variable():
        raise InputError(
            f"{name}: a mutable Param would leave the table stale when it changes; "
            "give its value, or a Var with bounds that cover all its values"
        )
    if not source.is_variable_type():
        raise InputError(f"{name}: must be a Var; tie one with bounds to this by a constraint")
    if None in source.bounds:
        side = "lower" if source.lb is None else "upper"
        raise InputError(f"{name}: has no {side} bound, and the table needs a finite range")
    for bound in (source.lower, source.upper):
        if any(part.is_parameter_type() for part in identify_mutable_parameters(bound)):
            raise InputError(
                f"{name}: its bound {bound} holds a mutable Param, which would leave the table "
                "stale when it changes; give constant bounds, and put the Param in a constraint"
            )
    low, high = map(float, source.bounds)
    if high < max(low, 0):
        raise InputError(f"{name}: its bounds ({low:g}, {high:g}) hold no value of 0 or more")
    return Axis(path, max(low, 0.0), high)


def _build_member(block: PiecewiseEmqBlockData, *_: Any) -> None:
    block._build(*block.parent_component()._member(block.index()))
