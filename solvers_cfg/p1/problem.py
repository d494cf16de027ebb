"""P1 as every solver adapter sees it, and what an adapter hands back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import Box, Policy
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.plant import Plant
from stlemq_model.core.results import Record
from stlemq_model.core.variables import Derivatives, Form, Region, point_of, policy_of
from stlemq_model.formulations.casadi_function import derivatives, values_of
from stlemq_model.solvers_cfg.settings import Options

from .optimality import Lagrangian

COST_SCALE = 1e3  # general solvers get the cost at about this size, to suit their tolerances


@dataclass(frozen=True, slots=True)
class Iterate(Record):
    """One row of a solver's trace. The barrier fields are None for a method without one."""

    rate: float
    threshold: float
    cost_rate: float
    barrier_parameter: float | None = None  # η, or IPOPT's μ in units of the cost rate
    barrier_cost: float | None = None  # C_η = C + ηB
    barrier_term: float | None = None  # ηB
    safety_stock: float = 0.0


class Attempt(NamedTuple):
    """Where a solver stopped. Whether that is optimal is judged elsewhere, alike for all."""

    rate: float
    threshold: float
    iterations: int | None = None
    stopped: str | None = None  # "iteration_limit", "time_limit" or "failed", if it gave up
    message: str = ""
    lot_share: float | None = None  # the third variable, if there is one

    @classmethod
    def at(
        cls,
        point: Any,
        iterations: int | None = None,
        stopped: str | None = None,
        message: str = "",
    ) -> "Attempt":
        return cls(point[0], point[1], iterations, stopped, message, *point[2:])

    @property
    def point(self) -> Array:
        third = [] if self.lot_share is None else [self.lot_share]
        return np.array([self.rate, self.threshold, *third], dtype=float)


class Problem:
    """What a solver gets: minimise `cost` over lower <= point <= upper, from `start`.

    A point is (rate, threshold). Where the safety stock is free, it has a third entry: the lot's
    share of the threshold, (threshold - safety_stock) / threshold. Where the plant has a floor on
    the fill rate, the value of `excess` must also be at most 0.

    Attributes:
        plant: The plant to solve.
        start: The point to begin at.
        lower: The lower bound of each variable.
        upper: The upper bound of each variable.

    Example:
        >>> import stlemq_model as emq
        >>> from scipy.optimize import minimize
        >>> def simplex(problem, options):
        ...     bounds = list(zip(problem.lower, problem.upper))
        ...     return minimize(problem.cost, problem.start, method="Nelder-Mead", bounds=bounds).x
        >>> emq.register_solver("simplex", simplex)
        >>> round(emq.solve(emq.paper.plant(gamma=2, holding=0.01), solver="simplex").rate)
        1790
    """

    def __init__(self, plant: Plant, box: Box, start: Policy | None) -> None:
        began = perf_counter()
        self.plant, self.rule, self.form = plant, fixed_rule(structure_of(plant)), Form.of(plant)
        self.parameters = parameters_of(plant)
        self.values = values_of(self.rule, self.parameters)
        self.region = Region.of(self.rule, self.parameters, box, self.form)
        self.lower, self.upper, self.origin, self.typical = self.region
        self.start = self.typical if start is None else self.point(start)
        self.trace: list[Iterate] = []
        self.evaluations: int | None = 0

        function = derivatives(self.rule.layout, self.form)
        self._buffer, self._call = function.buffer()
        self._point, self._results = np.full(self.form.size, np.nan), np.zeros(function.nnz_out(0))
        self._buffer.set_arg(0, self._point.data)
        self._buffer.set_arg(1, self.values.data)
        self._buffer.set_res(0, self._results.data)
        self.size = abs(self.peek(self.typical).value) or 1.0  # of the cost, for scaling
        self.build_time = perf_counter() - began

    def cost(self, point: Any) -> float:
        """The cost rate at a point."""
        return float(self.derivatives(point).value)

    def derivatives(self, point: Any) -> Derivatives:
        """The cost rate with its exact gradient and Hessian."""
        self.evaluations = (self.evaluations or 0) + 1
        return self.peek(point)

    def excess(self, point: Any) -> Derivatives:
        """Under a floor: about log((1 - fill_rate) / (1 - min_fill_rate)), and its derivatives."""
        return self._evaluated(point, 1)

    def record(self, point: Any, *barrier: float) -> None:
        """Add a row to the trace."""
        rate, threshold, safety_stock = self.policy(point)
        figures = (rate, threshold, self.peek(point).value, *barrier)
        self.trace.append(Iterate(*figures, safety_stock=safety_stock))  # type: ignore[misc]

    def policy(self, point: Any) -> Policy:
        """The rate, threshold and safety stock of a point."""
        return Policy(*map(float, policy_of(point, self.parameters, self.form)))

    def point(self, policy: Policy) -> Array:
        """The point of a policy, or the nearest one within the bounds."""
        return np.clip(point_of(policy, self.form), self.lower, self.upper)

    def peek(self, point: Any) -> Derivatives:
        """As `derivatives`, but not counted against the solver."""
        return self._evaluated(point, 0)

    def lagrangian(self, point: Array) -> Lagrangian:
        """What the test of optimality needs to know of a point."""
        excess = self.excess(point) if self.form.floor else None
        return Lagrangian.at(point, self.region, self.peek(point), excess)

    def _evaluated(self, point: Any, function: int) -> Derivatives:
        if self._point.tolist() != list(point):
            self._point[:] = point
            self._call()
        size = self.form.size
        column = self._results.reshape(-1, 1 + size + size**2)[function].copy()
        gradient, hessian = column[1 : 1 + size], column[1 + size :].reshape(size, size)
        return Derivatives(float(column[0]), gradient, hessian)

    @contextmanager
    def building(self) -> Iterator[None]:
        """Book the time spent inside as building, not solving."""
        began = perf_counter()
        yield
        self.build_time += perf_counter() - began

    # General solvers work in x = log((point - origin) / (typical - origin)), which has no units.

    def to_log(self, point: Array) -> Array:
        return np.asarray(np.log((point - self.origin) / (self.typical - self.origin)))

    def from_log(self, x: Array) -> Array:
        point = self.origin + (self.typical - self.origin) * np.exp(x)
        return np.asarray(np.clip(point, self.lower, self.upper))

    def in_log(self, x: Array) -> Derivatives:
        """The scaled cost and its derivatives in x."""
        point = self.from_log(x)
        cost, gradient, hessian = self.derivatives(point)
        stretch, scale = point - self.origin, COST_SCALE / self.size
        curvature = hessian * np.outer(stretch, stretch) + np.diag(gradient * stretch)
        return Derivatives(scale * cost, scale * gradient * stretch, scale * curvature)


Solver = Callable[[Problem, Options], Any]
