"""The bounds of a subproblem's variables, with the rest of the plan held at one solution."""

import math
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import LEAST_LOT_SHARE, Box, Policy
from stlemq_model.formulations.pyomo.values import Evaluator
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation

from .subproblems import ABSENT, RATE, SAFETY_STOCK, SHARE, THRESHOLD, Subproblem

_BUSIEST = 0.97  # of capacity: the cost has a pole at 1


class PolicyBounds(NamedTuple):
    """A subproblem's demand at one share, and where its policy may lie, in the plant's units."""

    demand: float
    box: Box

    @property
    def is_idle(self) -> bool:
        return bool(self.demand <= 1e-7 * self.box.max_rate)

    @property
    def allow_a_policy(self) -> bool:
        box = self.box
        rates = self.demand < box.min_rate <= box.max_rate
        return bool(rates and box.min_safety_stock < box.min_threshold <= box.max_threshold)


class HeldPlan:
    """The values of a model's variables at one solution."""

    def __init__(self, translation: Translation, values: Array) -> None:
        keys = map(id, translation.parsed.variables)
        self._values = dict(zip(keys, values.tolist(), strict=True))

    def value(self, variable: Any) -> float:
        """NaN for a role that has no variable."""
        if variable is None:
            return math.nan
        value = self._values.get(id(variable), variable.value)
        return math.nan if value is None else float(value)

    def policy(self, subproblem: Subproblem) -> Policy:
        """In the plant's units."""
        evaluate = self._evaluator(subproblem, self.value(subproblem.variables[SHARE]))
        return subproblem.machines[0].policy(evaluate)

    def policy_bounds(self, subproblem: Subproblem, share: float) -> PolicyBounds:
        evaluate, machines = self._evaluator(subproblem, share), subproblem.machines
        demand = max(*map(evaluate, subproblem.demands), 0.0)
        capacities = [[evaluate(limit) for limit in machine.capacity()] for machine in machines]
        max_rate, max_threshold = map(min, zip(*capacities, strict=True))

        min_rate = demand + 2e-6 * max(demand, 1e-3 * max_rate)
        rates = self._range(subproblem, RATE, min_rate, max_rate)
        if subproblem.columns[SAFETY_STOCK] == ABSENT:
            stocks = (max(evaluate(machines[0].safety_stock()), 0.0),) * 2
        else:
            stocks = self._range(subproblem, SAFETY_STOCK, 0.0, max_threshold)
        min_threshold = stocks[0] * (1 + LEAST_LOT_SHARE) + 1e-14 * max_threshold
        thresholds = self._range(subproblem, THRESHOLD, min_threshold, max_threshold)
        return PolicyBounds(demand, Box(*rates, *thresholds, *stocks))

    def share_range(self, subproblem: Subproblem) -> tuple[float, float]:
        """The share at which the machine has least to make, and that at which it has most.

        Demand is taken to be linear in the share, to find where it reaches 0 or nears capacity.
        """
        variable = subproblem.variables[SHARE]
        now, (lower, upper) = self.value(variable), variable.bounds
        step = 1e-3 * (abs(now) + 1e-3) * (1 if upper is None or now < upper else -1)
        here, there = (self.policy_bounds(subproblem, share) for share in (now, now + step))
        slope = (there.demand - here.demand) / step
        if not math.isfinite(slope) or slope == 0:
            return now, now
        idle = now - here.demand / slope
        busy = now + (_BUSIEST * here.box.max_rate - here.demand) / slope
        bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper
        return float(np.clip(idle, *bounds)), float(np.clip(busy, *bounds))

    def _evaluator(self, subproblem: Subproblem, share: float) -> Evaluator:
        own, unit = subproblem.variables[SHARE], subproblem.machines[0].unit
        return Evaluator(lambda v: (share if v is own else self.value(v)) * unit(v))

    def _range(
        self, subproblem: Subproblem, role: int, least: float, most: float
    ) -> tuple[float, float]:
        """The part of a decision's range that its variable's bounds leave."""
        variable, unit = subproblem.variables[role], subproblem.unit(role)
        if variable is None:  # any range will do for a decision that is no variable
            return most, most
        if subproblem.columns[role] == ABSENT:
            return (unit * self.value(variable),) * 2
        lower, upper = variable.bounds
        return max(least, unit * (lower or 0.0)), most if upper is None else min(most, unit * upper)
