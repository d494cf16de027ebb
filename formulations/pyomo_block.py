"""The model as a Pyomo block."""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData, IndexedBlock
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.expr.numvalue import is_fixed, is_potentially_variable

from stlemq_model.core.algebra import Algebra, Expr
from stlemq_model.core.box import default_floors
from stlemq_model.core.cycle import COST_TERMS, cycle
from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.evaluation import Evaluation, evaluate
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import (
    POSITIVE,
    Parameters,
    guarded,
    linked_fields,
    parameters_of,
    structure_of,
    sustainable_rate,
)
from stlemq_model.core.plant import Plant, paths, require_plant
from stlemq_model.core.search import Minimum, best_policies

from .pyomo_algebra import PyomoAlgebra
from .pyomo_links import Links, member, resolve, solved_plant, starting_plant

STABILITY_MARGIN = 1e-6  # the cost of repeated breakdowns has a pole at the sustainable rate


class EmqBlockData(BlockData):
    """One machine. See `EmqBlock`."""

    def evaluation(self) -> Evaluation:
        """The ordinary evaluation of the block's present policy and inputs."""
        plant = solved_plant(self._plant, self._links)
        policy = []
        for name, floor in zip(("rate", "threshold"), (plant.demand_rate, 0), strict=True):
            # Undo the small steps past a limit that a solver's tolerances allow.
            value, low = self.component(name).value, getattr(plant, f"min_{name}") or floor
            inside = min(max(value, low * (1 + 1e-12)), getattr(plant, f"max_{name}"))
            policy.append(inside if abs(inside - value) <= 1e-6 * value else value)
        return evaluate(plant, *policy)

    def initialize(self) -> None:
        """Start afresh from the best policy for the present inputs, bounds and fixed values."""
        _restart([self])

    def _settings(self) -> list[float | None]:
        """The values of the inputs that a solver cannot move."""
        links = self._links.values()
        return [pyo.value(link, exception=False) if is_fixed(link) else None for link in links]

    def _policy(self) -> tuple[float, float]:
        return self.rate.value, self.threshold.value

    def _kept_gaps(self) -> Iterator[tuple[Expr, Expr, Expr]]:
        """(gap, decision, origin) for each free decision that the model keeps above its origin.

        A user, or a transformation such as core.scale_model, may have changed what does that.
        """
        for gap, decision, origin in self._gaps:
            if decision.fixed:
                continue
            if decision.local_name == "rate" and self._floor is not None:
                limit = self.limits["min_rate"]
                kept = limit.active and limit.expr is self._floor
            else:
                kept = is_fixed(origin) and (decision.lb or 0) > pyo.value(origin)
            if kept:
                yield gap, decision, origin

    def _build(self, plant: Plant, links: Links, current: Plant, start: Minimum) -> None:
        self._plant, self._links = plant, links
        linked = dict(zip(linked_fields(plant, links), links.values(), strict=True))
        p = parameters_of(current)._replace(**linked)
        self.rate = pyo.Var(doc="Production rate P")
        self.threshold = pyo.Var(doc="Stock threshold S")
        self.shared = pyo.Expression(pyo.Any, doc="Sub-expressions that are used more than once")
        ops = PyomoAlgebra(self.shared)
        figures, costs = cycle(ops, fixed_rule(structure_of(current)), p, self.rate, self.threshold)
        self._gaps = ops.gaps
        for name, figure in figures._asdict().items():
            self.add_component(name, pyo.Expression(expr=figure))
        self.costs = pyo.Expression(COST_TERMS, initialize=costs)
        if limits := self._limits(ops, current, p, linked):
            self.limits = pyo.Constraint(list(limits), rule=limits)
        self._floor = self.limits["min_rate"].expr if "min_rate" in limits else None
        # LOCAL, because several writers and readers refuse an exported suffix.
        self.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        self._start_at(current, start)

    def _limits(self, ops: Algebra, plant: Plant, p: Parameters, linked: Links) -> dict[str, Expr]:
        """Set the bounds that need no variable, and return the rest of the box as constraints."""
        free = {name for name, link in linked.items() if is_potentially_variable(link)}
        steady = parameters_of(plant)._replace(**{k: linked[k] for k in linked.keys() - free})
        self.threshold.setlb(plant.min_threshold or default_floors(steady)[1])
        limits = {}
        for name, variable in (("max_rate", self.rate), ("max_threshold", self.threshold)):
            if name in free:
                limits[name] = variable <= linked[name]
            else:
                variable.setub(getattr(p, name))

        moving = free & {"demand_rate", "max_rate"}
        safe = guarded(ops, p) if free else p
        floor = default_floors(steady._replace(**{k: getattr(safe, k) for k in moving}))[0]
        self.rate.setlb(plant.min_rate or (0 if moving else floor))
        if moving or (plant.min_rate and "demand_rate" in linked):
            limits["min_rate"] = self.rate >= floor
        for name in POSITIVE:
            bound = getattr(linked.get(name), "lb", None)
            if name in free and (bound is None or bound < 0):
                limits[f"positive_{name}"] = linked[name] >= 0
        if plant.breakdowns == "repeated" and linked.keys() & {*POSITIVE, "stress_exponent"}:
            most = (1 - STABILITY_MARGIN) * sustainable_rate(plant, safe)
            limits["sustainable_rate"] = p.demand_rate <= most
        return limits

    def _start_at(self, current: Plant, start: Minimum) -> None:
        self._sizes = [(link, paths(current)[path]) for path, link in self._links.items()]
        factors = self.scaling_factor
        for variable, value in ((self.rate, start.rate), (self.threshold, start.threshold)):
            factors[variable] = 1 / value
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        self._started_for, self._left_at = self._settings(), self._policy()
        factors[self.cost_rate] = 1 / (abs(start.cost_rate) or 1)
        for name, limit in (self.component("limits") or {}).items():
            if name.endswith(("_rate", "_threshold")):
                factors[limit] = factors[self.rate if name.endswith("_rate") else self.threshold]


def _restart(machines: Sequence[EmqBlockData]) -> None:
    plants = [starting_plant(machine._plant, machine._links) for machine in machines]
    decisions = (v for machine in machines for v in (machine.rate, machine.threshold))
    limits = np.array([(v.value,) * 2 if v.fixed else v.bounds for v in decisions], dtype=float)
    starts = best_policies(plants, limits.reshape(-1, 4))
    for machine, plant, start in zip(machines, plants, starts, strict=True):
        machine._start_at(plant, start)


@contextmanager
def following_inputs(machines: Sequence[EmqBlockData], warm: bool) -> Iterator[None]:
    """Around a solve: a machine whose Params have changed starts as a fresh one would.

    Its best valley may have moved. A warm start, or one that the user has set, is left alone.
    """
    # core.scale_model switches the suffix off, and the variables are then in other units.
    machines = [machine for machine in machines if machine.scaling_factor.active]
    stale = []
    for machine in machines:
        if (settings := machine._settings()) == machine._started_for:
            continue
        for path, value in zip(machine._links, settings, strict=True):
            if value is not None and not value > 0:
                machine._plant.replace({path: value})  # raises unless 0 is allowed
        if not warm and machine._policy() == machine._left_at:
            with suppress(InputError):  # else the limits cannot be met, as the solve will report
                structure_of(starting_plant(machine._plant, machine._links))
                stale.append(machine)
        else:
            machine._started_for = settings  # the user's start now stands for these inputs
    _restart(stale)
    yield
    for machine in machines:
        machine._left_at = machine._policy()


class EmqBlock(pyo.Block):
    """An unreliable machine inside a Pyomo model; with index sets, one for each index.

    `plant` is a `Plant` or a mapping from index to `Plant`. `inputs` maps parameter paths to the
    host model's Vars, mutable Params or expressions; an indexed one, or a dict, gives each member
    its own entry.

    Each member has the Vars `rate` and `threshold`, which start at the machine's own best policy,
    and an Expression for every figure of an `Evaluation`. The block adds no objective.
    """

    _ComponentDataClass = EmqBlockData

    def __new__(cls, *sets: Any, **keys: Any) -> Any:
        kind = cls if cls is not EmqBlock else IndexedEmqBlock if sets else ScalarEmqBlock
        return super().__new__(kind)

    def __init__(
        self,
        *sets: Any,
        plant: Plant | Mapping[Any, Plant],
        inputs: Mapping[str, Any] | None = None,
        **keys: Any,
    ) -> None:
        if not isinstance(inputs, Mapping | None):
            raise InputError(f"inputs = {brief(inputs)}: must map parameter paths to components")
        super().__init__(*sets, rule=_build_member, **keys)
        self._plants = dict(plant) if isinstance(plant, Mapping) else require_plant(plant)
        self._inputs = dict(inputs or {})
        self._prepared: dict[Any, tuple[Plant, Links, Plant, Minimum]] = {}

    def construct(self, data: Any = None) -> None:
        if self._constructed:
            return
        with PauseGC():  # collections over a growing model would make the build quadratic
            for unbuilt in self._anonymous_sets or ():
                unbuilt.construct()
            if self.index_set().isfinite():
                self._prepare(list(self.index_set()))
            super().construct(data)
            if len(self) >= 2000:
                gc.collect()  # one pass over the new nodes, in place of one for each generation

    def _prepare(self, indices: Sequence[Any]) -> None:
        """Find the starts of many members in one search."""
        members = [
            resolve(require_plant(member(self._plants, i, "plant")), self._inputs, i)
            for i in indices
        ]
        current = [starting_plant(*pair) for pair in members]
        rows = zip(indices, members, current, best_policies(current), strict=True)
        self._prepared = {i: (*pair, now, start) for i, pair, now, start in rows}


def _build_member(block: EmqBlockData, *_: Any) -> None:
    owner, index = block.parent_component(), block.index()
    if index not in owner._prepared:
        owner._prepare([index])
    block._build(*owner._prepared.pop(index))


class ScalarEmqBlock(EmqBlockData, EmqBlock):
    def __init__(self, *sets: Any, **keys: Any) -> None:
        BlockData.__init__(self, component=self)
        EmqBlock.__init__(self, *sets, **keys)
        self._data[None], self._index = self, UnindexedComponent_index

    display = pyo.Block.display


class IndexedEmqBlock(EmqBlock, IndexedBlock):
    pass


def p1_model(plant: Plant) -> pyo.ConcreteModel:
    """Problem P1 (Eq. 4) as a Pyomo model: one block, and its cost rate to minimise."""
    model = pyo.ConcreteModel(name="P1")
    model.machine = EmqBlock(plant=plant)
    model.cost_rate = pyo.Objective(expr=model.machine.cost_rate)
    return model
