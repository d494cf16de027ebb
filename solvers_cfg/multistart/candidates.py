"""Policies to restart from: the local minima of the Lagrangian over a subproblem's policy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import Box, Policy
from stlemq_model.core.search import Grid, LocalMinimum, Objective, Values, local_minima
from stlemq_model.solvers_cfg.engines.nlp import Numbers
from stlemq_model.solvers_cfg.plugin.compiler.parsing import Index

from .bounds import PolicyBounds
from .lagrangian import PlanLagrangian
from .subproblems import BINARY, RATE, SAFETY_STOCK, SHARE, THRESHOLD

_MOST_KEPT = 3  # local minima of each instance
_NEARLY_MET = 1e-4  # IPOPT mends so small an excess over a scaled constraint


class Instance(NamedTuple):
    """A subproblem with its share and its binary held, and the duals times `dual_factor`."""

    subproblem: int
    share: float
    bounds: PolicyBounds
    dual_factor: float = 1.0
    binary: float = 0.0


class Candidate(NamedTuple):
    """A local minimum of an instance."""

    instance: Instance
    policy: Policy
    change: float  # in the Lagrangian, from where the subproblem is
    dual_part: float  # of that change: what comes from the constraints
    x: Array  # the subproblem's columns of the NLP, by role

    def is_near(self, other: Policy) -> bool:
        """Whether a policy is so close that both would lead IPOPT to one place."""
        demand, box = self.instance.bounds
        surpluses = sorted(policy.rate - demand for policy in (self.policy, other))
        lots = sorted(policy.threshold - policy.safety_stock for policy in (self.policy, other))
        span, top = box.max_rate - demand, self.policy.threshold
        if abs(self.policy.safety_stock - other.safety_stock) > 0.2 * top:
            return False
        if surpluses[1] < 1e-3 * span and lots[1] < max(1e-6 * box.max_threshold, 1e-2 * top):
            return True  # the machine never rests
        close_rates = surpluses[1] - surpluses[0] < 0.02 * span + 0.1 * surpluses[0]
        return bool(close_rates and lots[1] < 1.22 * lots[0])


class _LagrangianObjective(Objective):
    """The Lagrangian of many instances, as `local_minima` wants it.

    Its tolerances are relative, so `size`, a machine's usual cost, is added to each change.
    """

    def __init__(
        self, lagrangian: PlanLagrangian, instances: Sequence[Instance], size: float
    ) -> None:
        incidence, translation = lagrangian.incidence, lagrangian.incidence.translation
        subproblems, shares, bounds, dual_factors, binaries = zip(*instances, strict=True)
        demands, boxes = zip(*bounds, strict=True)
        constrained = bool(incidence.kept_rows.any())
        super().__init__(np.array(demands), Box(*np.array(boxes).T), constrained)
        self._lagrangian, self._size = lagrangian, size
        self._subproblems, self._dual_factors = np.array(subproblems), np.array(dual_factors)
        self._shares, self._binaries = np.array(shares), np.array(binaries)
        # These have a row for each role, and a column for each instance.
        self.columns = incidence.columns[self._subproblems].T
        self._logged = np.isin(self.columns, translation.logged)
        self._scales = translation.scales[self.columns]
        own = [incidence.subproblems[i] for i in subproblems]
        decisions = RATE, THRESHOLD, SAFETY_STOCK
        self._units = np.array([[each.unit(role) for each in own] for role in decisions])

    def values(self, problem: Index, policy: Policy, coarse: bool) -> Values:
        *decisions, _ = np.broadcast_arrays(*policy, problem)
        x = self.point(problem, Policy(*(part.reshape(-1, len(problem)) for part in decisions)))
        factors = self._dual_factors[problem]
        change, excess = self._lagrangian.change(self._subproblems[problem], x, factors)
        shape = decisions[0].shape
        return Values(self._size + change.T.reshape(shape), excess.T.reshape(shape))

    def objective_change(self, problem: Index, x: Array) -> Array:
        """The change without the duals' part."""
        no_duals = np.zeros(len(problem))
        return self._lagrangian.change(self._subproblems[problem], x, no_duals).cost

    def point(self, problem: Index, policy: Policy) -> Array:
        """The NLP's columns by role, instance and point. `policy` has a row for each point."""
        rate, threshold, safety_stock = (part.T for part in policy)
        x = np.empty((len(self.columns), *rate.shape))
        x[SHARE], x[BINARY] = self._shares[problem, None], self._binaries[problem, None]
        units = self._units[:, problem, None]
        x[: len(units)] = np.array([rate, threshold, safety_stock]) / units
        x *= self._scales[:, problem, None]
        gaps = {RATE: rate - self.demand[problem, None], THRESHOLD: threshold - safety_stock}
        for role, gap in gaps.items():
            x[role] = np.where(
                self._logged[role, problem, None], np.log(gap / units[role]), x[role]
            )
        return x


def find_candidates(
    lagrangian: PlanLagrangian,
    numbers: Numbers,
    instances: Sequence[Instance],
    size: float,
    grid: Grid,
) -> list[list[Candidate]]:
    """Each instance's lowest local minima that meet its constraints, the lowest first."""
    objective = _LagrangianObjective(lagrangian, instances, size)
    found: list[list[Candidate]] = [[] for _ in instances]
    ends = [
        (i, end)
        for i, minima in enumerate(local_minima(objective, grid))
        for end in sorted(filter(_is_usable, minima), key=lambda end: end.cost)
    ]
    if not ends:
        return found
    problem = np.array([i for i, _ in ends])
    policies = [Policy(end.rate, end.threshold, end.safety_stock) for _, end in ends]
    x = objective.point(problem, Policy(*np.array(policies).T[:, None]))
    own_part = objective.objective_change(problem, x)[:, 0]
    columns, x = objective.columns[:BINARY, problem], x[..., 0]  # IPOPT holds a binary
    x[:BINARY] = np.clip(x[:BINARY], numbers.lbx[columns], numbers.ubx[columns])
    for k, ((i, end), policy) in enumerate(zip(ends, policies, strict=True)):
        change, known = end.cost - size, found[i]
        candidate = Candidate(instances[i], policy, change, change - own_part[k], x[:, k])
        if len(known) < _MOST_KEPT and not any(candidate.is_near(old.policy) for old in known):
            known.append(candidate)
    return found


def _is_usable(end: LocalMinimum) -> bool:
    return end.excess <= _NEARLY_MET and end.cost < 1e100
