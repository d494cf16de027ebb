"""P1 as every solver adapter sees it, and what an adapter hands back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import Box
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.plant import Plant
from stlemq_model.core.results import Record
from stlemq_model.core.search import typical_policy
from stlemq_model.formulations.casadi_function import derivatives, values_of
from stlemq_model.solvers_cfg.settings import Options

COST_SCALE = 1e3  # general solvers get the cost at about this size, to suit their tolerances


@dataclass(frozen=True, slots=True)
class Step(Record):
    """One row of a solver's trace. The barrier fields are None for a method without one."""

    rate: float
    threshold: float
    cost_rate: float
    barrier_parameter: float | None = None  # η, or IPOPT's μ in units of the cost rate
    barrier_cost: float | None = None  # C_η = C + ηB
    barrier_term: float | None = None  # ηB


class Attempt(NamedTuple):
    """Where a solver stopped. Whether that is optimal is judged elsewhere, alike for all."""

    rate: float
    threshold: float
    iterations: int | None = None
    stopped: str | None = None  # "iteration_limit", "time_limit" or "failed", if it gave up
    message: str = ""


class Problem:
    """Minimise `cost` over lower <= (rate, threshold) <= upper, from `start`."""

    def __init__(self, plant: Plant, box: Box, start: tuple[float, float] | None) -> None:
        began = perf_counter()
        self.plant, self.rule = plant, fixed_rule(structure_of(plant))
        parameters = parameters_of(plant)
        self.values = values_of(self.rule, parameters)
        self.lower, self.upper = np.array(box[:4], dtype=float).reshape(2, 2).T
        self.origin = np.array([plant.demand_rate, 0.0])
        self.typical = np.array(typical_policy(self.rule, parameters, box)[:2], dtype=float)
        self.start = self.typical if start is None else np.clip(start, self.lower, self.upper)
        self.trace: list[Step] = []
        self.evaluations: int | None = 0

        self._buffer, self._call = derivatives(self.rule.layout).buffer()
        self._policy, self._column = np.zeros(2), np.zeros(7)
        self._buffer.set_arg(0, self._policy.data)
        self._buffer.set_arg(1, self.values.data)
        self._buffer.set_res(0, self._column.data)
        self.size = abs(self.peek(self.typical)[0]) or 1.0  # of the cost, for scaling
        self.build_time = perf_counter() - began

    def cost(self, policy: Any) -> float:
        """The cost rate at (rate, threshold)."""
        return self.derivatives(policy)[0]

    def derivatives(self, policy: Any) -> tuple[float, Array, Array]:
        """The cost rate with its exact gradient and Hessian."""
        self.evaluations = (self.evaluations or 0) + 1
        return self.peek(policy)

    def record(self, policy: Any, *barrier: float) -> None:
        """Add a row to the trace."""
        self.trace.append(
            Step(*(float(policy[0]), float(policy[1]), self.peek(policy)[0], *barrier))
        )

    def peek(self, policy: Any) -> tuple[float, Array, Array]:
        """As `derivatives`, but not counted against the solver."""
        self._policy[:] = policy
        self._call()
        column = self._column.copy()
        return float(column[0]), column[1:3], column[3:].reshape(2, 2)

    @contextmanager
    def building(self) -> Iterator[None]:
        """Book the time spent inside as building, not solving."""
        began = perf_counter()
        yield
        self.build_time += perf_counter() - began

    # General solvers work in x = log((policy - origin) / (typical - origin)), which has no units.

    def to_log(self, policy: Array) -> Array:
        return np.asarray(np.log((policy - self.origin) / (self.typical - self.origin)))

    def from_log(self, x: Array) -> Array:
        policy = self.origin + (self.typical - self.origin) * np.exp(x)
        return np.asarray(np.clip(policy, self.lower, self.upper))

    def in_log(self, x: Array) -> tuple[float, Array, Array]:
        """The scaled cost and its derivatives in x."""
        policy = self.from_log(x)
        cost, gradient, hessian = self.derivatives(policy)
        stretch, scale = policy - self.origin, COST_SCALE / self.size
        curvature = hessian * np.outer(stretch, stretch) + np.diag(gradient * stretch)
        return scale * cost, scale * gradient * stretch, scale * curvature


Solver = Callable[[Problem, Options], Any]
