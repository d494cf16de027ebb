"""The one result type of every solver."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from stlemq_model.core.assumptions import assumption_warnings
from stlemq_model.core.evaluation import Evaluation, accuracy_warning
from stlemq_model.core.integration.rules import cached_rule
from stlemq_model.core.parameters import structure_of
from stlemq_model.core.plant import Plant
from stlemq_model.core.results import Record, listing, tabulate
from stlemq_model.core.search import Minimum
from stlemq_model.solvers_cfg.p1.problem import Step

_EDGES = {
    "min_rate": "The rate is on its lower limit, min_rate.",
    "max_rate": "The rate is on its upper limit, max_rate.",
    "min_threshold": "The threshold is on its lower limit, min_threshold.",
    "max_threshold": "The threshold is on its upper limit, max_threshold.",
}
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
}


@dataclass(frozen=True)
class Solution(Record):
    """Where a solve ended. Only `status == "optimal"` makes it an optimum.

    Attributes:
        rate: The production rate P, in units per time.
        threshold: The stock threshold S, in units.
        cost_rate: The long-run cost per time.
        status: "optimal", "iteration_limit", "time_limit" or "failed". `compare` and `solve_many`
            also report "unavailable" and "invalid", with NaN for the numbers.
        message: Which edges the policy is on, or why it is no optimum.
        solver: The solver's name, or "search" where `solve_many` needed none.
        kkt_residual: The share of the cost that a slope there still promises.
        multipliers: For each bound, the cost rate saved per unit that it gives way (Eqs. 5-6).
            Those of min_rate, max_rate and max_threshold are the paper's m1, m2 and m3.
        evaluation: Every figure of the policy.
        local_minima: Those that the search found, best first.
        trace: The solver's iterates.
        iterations: How many the solver took, if it says.
        evaluations: How often it asked for the cost, if it says.
        build_time: The seconds spent on the rule and its derivatives.
        solve_time: The seconds spent on the search and in the solver.
        held: The decisions that the caller fixed.
        plant: The plant that was solved.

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
    trace: tuple[Step, ...] = field(default=(), repr=False)
    iterations: int | None = None
    evaluations: int | None = None
    build_time: float = field(default=0.0, compare=False, repr=False)
    solve_time: float = field(default=0.0, compare=False, repr=False)
    held: tuple[str, ...] = field(default=(), repr=False)
    plant: Plant | None = field(default=None, repr=False)
    _batch: ClassVar["Batch | None"] = None  # no field: a `Batch` sets it on its own solutions

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to distrust this policy, in plain words. Worked out when first read."""
        found = [] if self.status == "optimal" else [f"No optimum was found: {self.message}"]
        if self.plant is None or self.evaluation is None:
            return found
        found += [text for text in _OPEN_EDGES.values() if text in self.message]
        rule = cached_rule(structure_of(self.plant))
        found += filter(None, (rule.warning, accuracy_warning(self.plant, self.evaluation)))
        if self._batch:
            return found + self._batch.warnings_of(self.plant)
        return found + assumption_warnings([self.plant], [(self.rate, self.threshold)])[0]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_batch": None}  # a stored solution does not drag its batch along

    def to_dict(self) -> dict[str, Any]:
        values = super().to_dict()
        del values["plant"]
        return values | {"warnings": self.warnings}

    def __str__(self) -> str:
        figures = self.evaluation.to_dict() if self.evaluation else {}
        active = {name: value for name, value in self.multipliers.items() if value}
        shown = {"status": self.status} | figures | ({"multipliers": active} if active else {})
        parts = [listing(shown), self.message]
        if others := self.local_minima[1:]:
            parts.append("Other local minima:\n" + tabulate([m.to_dict() for m in others]))
        return "\n\n".join(filter(None, parts))


class Batch:
    """Solutions whose assumptions are all checked when the first one's warnings are read.

    That is many times faster than one by one.
    """

    def __init__(self, solutions: Iterable[Solution]) -> None:
        self._plants: list[Plant] = []
        self._policies: list[tuple[float, float]] = []
        for solution in solutions:
            if solution.plant and solution.evaluation:
                self._plants.append(solution.plant)
                self._policies.append((solution.rate, solution.threshold))
                object.__setattr__(solution, "_batch", self)

    def warnings_of(self, plant: Plant) -> list[str]:
        return self._warnings[id(plant)]

    @cached_property
    def _warnings(self) -> dict[int, list[str]]:
        found = assumption_warnings(self._plants, self._policies)
        return dict(zip(map(id, self._plants), found, strict=True))


def edge_message(plant: Plant, multipliers: dict[str, float], held: tuple[str, ...] = ()) -> str:
    """Which bounds hold an optimum back, in words."""
    sentences = []
    for bound, multiplier in multipliers.items():
        decision = bound.removeprefix("min_").removeprefix("max_")
        if multiplier and decision not in held:
            is_default = getattr(plant, bound) is None
            sentences.append(_OPEN_EDGES[bound] if is_default else _EDGES[bound])
    return " ".join(sentences)
