"""The one result type of every solver."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from stlemq_model.core.assumptions import assumption_warnings
from stlemq_model.core.box import Policy
from stlemq_model.core.evaluation import Evaluation, accuracy_warning
from stlemq_model.core.integration.rules import cached_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.plant import FREE, Plant
from stlemq_model.core.results import Record, listing, tabulate
from stlemq_model.core.search import Minimum
from stlemq_model.core.search.scales import usual_cycle
from stlemq_model.solvers_cfg.p1.problem import Iterate

_EDGES = {
    "min_rate": "The rate is on its lower limit, min_rate.",
    "max_rate": "The rate is on its upper limit, max_rate.",
    "min_threshold": "The threshold is on its lower limit, min_threshold.",
    "max_threshold": "The threshold is on its upper limit, max_threshold.",
    "min_safety_stock": "No safety stock pays here, so it is 0.",
    "min_fill_rate": "The fill rate is on its floor, min_fill_rate.",
}
_RESTARTS_OFTEN = (
    "This policy meets min_fill_rate by very short runs, which end before the machine can fail. "
    "That works only if every start makes it as good as new. Backtest it, or set min_threshold."
)
_OPEN_EDGES = {
    "min_rate": (
        "The optimum is on the edge P -> D: the rate barely exceeds demand, so the machine never "
        "rests, and stock is mostly built by the refill after a breakdown. If that is no way to "
        "run the plant, set min_rate."
    ),
    "min_threshold": (
        "The optimum is on the edge S -> 0: cycles are as short as they may be, because starting "
        "one costs next to nothing. Check costs.setup, or set min_threshold."
    ),
    "min_lot": (
        "The optimum is on the edge S -> r: the machine starts again as soon as stock falls below "
        "the threshold, because starting costs next to nothing. Check costs.setup."
    ),
}


@dataclass(frozen=True)
class Solution(Record):
    """Where a solve ended. Only `status == "optimal"` makes it an optimum.

    Attributes:
        rate: The production rate P, in units per time.
        threshold: The stock threshold S, in units.
        cost_rate: The long-run cost per time.
        status: "optimal", "iteration_limit", "time_limit" or "failed". It is "infeasible" where no
            policy meets `min_fill_rate`, and the policy is then the one with the best fill rate.
            `compare` and `solve_many` also report "unavailable" and "invalid", with NaN for the
            numbers.
        message: Which edges the policy is on, or why it is no optimum.
        solver: The solver's name, or "search" where `solve_many` needed none.
        kkt_residual: The share of the cost that a slope there still promises.
        multipliers: For each bound, the cost rate saved per unit that it gives way (Eqs. 5-6).
            Those of min_rate, max_rate and max_threshold are the paper's m1, m2 and m3. That of
            min_fill_rate is per unit of fill rate, so a point of service costs a hundredth of it.
            A free safety stock adds min_safety_stock, for r >= 0, and min_lot, for r < S.
        evaluation: Every figure of the policy.
        local_minima: Those that the search found, best first.
        trace: The solver's iterates.
        iterations: How many the solver took, if it says.
        evaluations: How often it asked for the cost, if it says.
        build_time: The seconds spent on the rule and its derivatives.
        solve_time: The seconds spent on the search and in the solver.
        held: The decisions that the caller fixed.
        plant: The plant that was solved, with any held safety stock as its own.
        safety_stock: The level r at which the machine starts again, in units.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant(gamma=2, holding=0.01).replace({"max_threshold": 5000})
        >>> best = emq.solve(plant)
        >>> best.message
        'The threshold is on its upper limit, max_threshold.'
        >>> best.multipliers["max_threshold"] > 0, best.to_dict()["threshold"]
        (True, 5000.0)
    """

    rate: float = math.nan
    threshold: float = math.nan
    cost_rate: float = math.nan
    status: str = "invalid"
    message: str = ""
    solver: str = ""
    kkt_residual: float = math.nan
    multipliers: dict[str, float] = field(default_factory=dict)
    evaluation: Evaluation | None = field(default=None, repr=False)
    local_minima: tuple[Minimum, ...] = field(default=(), repr=False)
    trace: tuple[Iterate, ...] = field(default=(), repr=False)
    iterations: int | None = None
    evaluations: int | None = None
    build_time: float = field(default=0.0, compare=False, repr=False)
    solve_time: float = field(default=0.0, compare=False, repr=False)
    held: tuple[str, ...] = field(default=(), repr=False)
    plant: Plant | None = field(default=None, repr=False)
    safety_stock: float = math.nan
    _shared: ClassVar["SharedCheck | None"] = None  # not a field; `SharedCheck` sets it

    @property
    def policy(self) -> Policy:
        """The three decisions."""
        return Policy(self.rate, self.threshold, self.safety_stock)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to distrust this policy, in plain words. Worked out when first read."""
        found = [] if self.status == "optimal" else [f"No optimum was found: {self.message}"]
        if self.plant is None or self.evaluation is None:
            return found
        found += [text for text in _OPEN_EDGES.values() if text in self.message]
        if self.multipliers.get("min_fill_rate") and _restarts_often(self.plant, self.evaluation):
            found.append(_RESTARTS_OFTEN)
        rule = cached_rule(structure_of(self.plant))
        found += filter(None, (rule.warning, accuracy_warning(self.plant, self.evaluation)))
        if self._shared:
            return found + self._shared.warnings_of(self.plant)
        return found + assumption_warnings([self.plant], [self.policy])[0]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_shared": None}  # a stored solution does not drag the others along

    def to_dict(self) -> dict[str, Any]:
        values = super().to_dict()
        del values["plant"]
        return values | {"warnings": self.warnings}

    def __str__(self) -> str:
        figures = self.evaluation.to_dict() if self.evaluation else {}
        active = {name: value for name, value in self.multipliers.items() if value}
        shown = {"status": self.status} | figures | ({"multipliers": active} if active else {})
        return "\n\n".join(filter(None, [listing(shown), self.message, other_minima(self)]))


def _restarts_often(plant: Plant, at: Evaluation) -> bool:
    usual = float(usual_cycle(parameters_of(plant), plant.max_threshold))
    return at.cycle_length < 0.05 * usual


def other_minima(solution: Solution) -> str:
    """The local minima after the best as a table, or nothing if there are none."""
    rows = [minimum.to_dict() for minimum in solution.local_minima[1:]]
    if not any(minimum.safety_stock for minimum in solution.local_minima):
        for row in rows:
            del row["safety_stock"]
    return f"Other local minima:\n{tabulate(rows)}" if rows else ""


class SharedCheck:
    """Checks the assumptions of many solutions at once, when any one's warnings are first read.

    That is many times faster than one by one. Making one attaches it to each of the solutions.
    """

    def __init__(self, solutions: Iterable[Solution]) -> None:
        self._plants: list[Plant] = []
        self._policies: list[Policy] = []
        for solution in solutions:
            if solution.plant and solution.evaluation:
                self._plants.append(solution.plant)
                self._policies.append(solution.policy)
                object.__setattr__(solution, "_shared", self)

    def warnings_of(self, plant: Plant) -> list[str]:
        return self._warnings[id(plant)]

    @cached_property
    def _warnings(self) -> dict[int, list[str]]:
        found = assumption_warnings(self._plants, self._policies)
        return dict(zip(map(id, self._plants), found, strict=True))


def edge_message(plant: Plant, multipliers: dict[str, float], held: tuple[str, ...] = ()) -> str:
    """Which limits hold an optimum back, in words."""
    active = [
        limit
        for limit, multiplier in multipliers.items()
        if multiplier and limit.removeprefix("min_").removeprefix("max_") not in held
    ]
    return " ".join(_sentence(plant, limit) for limit in active)


def _sentence(plant: Plant, limit: str) -> str:
    given = getattr(plant, limit, None) or 0.0
    if limit == "min_threshold" and plant.safety_stock != FREE and plant.safety_stock >= given:
        return _OPEN_EDGES["min_lot" if plant.safety_stock else limit]
    return _OPEN_EDGES[limit] if limit in _OPEN_EDGES and not given else _EDGES[limit]
