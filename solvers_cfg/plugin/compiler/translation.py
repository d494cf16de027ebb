"""Numbers between a Pyomo model and its NLP: starts and bounds in, solution and duals out."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.formulations.pyomo.machine import Machine
from stlemq_model.formulations.pyomo.values import Evaluator
from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome
from stlemq_model.solvers_cfg.plugin.reformulation.scaling import Scaling

from .batches import batches_of
from .cache import ModelCache
from .parsing import Index, ParsedModel
from .program import parameter_vector

_LEAST_GAP = 1e-9  # of a decision's size: where no bound stops its log sooner
_FAINT = 0.01  # a scaled objective below this is too small for a solver's tolerances


class Bounds(NamedTuple):
    """Infinite where there is none."""

    lower: Array
    upper: Array


class ModelPoint(NamedTuple):
    """A solver's answer in the model's units. A dual is the objective's slope in the bound."""

    values: Array  # of the parsed model's variables
    rows: Array  # the objective and the constraints' bodies there, as the solver sees them
    duals: Array
    reduced_costs: Array


class Translation:
    """How the model's present values map to the NLP's scaled and logged ones.

    Arrays over columns follow `parsed.variables`, and those over rows `parsed.row_owners`.
    """

    def __init__(
        self, model: Any, cache: ModelCache, parsed: ParsedModel, machines: Sequence[Machine]
    ) -> None:
        self.model, self.parsed = model, parsed
        self.batches = batches_of(parsed)
        self.program = cache.program(parsed, self.batches)
        variables, logs = parsed.variables, parsed.logs
        for rest in parsed.remainders:
            rest.start()
        for variable in variables:
            if not variable.is_numeric_type():
                raise InputError(f"{variable.name} is a free Boolean variable; fix it")
        self.discrete = np.array([not v.is_continuous() for v in variables], dtype=bool)
        self.bounds = bounds_of(variables, lambda variable: variable.bounds)
        self.limits = bounds_of(parsed.constraints, limits_of)
        # The columns that are logs, and those of them that are `Logged.moving`.
        self.logged = np.arange(len(variables) - len(logs), len(variables))
        self.moving = self.logged[[log.moving for log in logs]]

        scaling = Scaling(model, parsed)
        factors, constraint_factors = scaling.of_variables_and_constraints(machines, self.batches)
        self.scales = np.where(self.discrete, 1.0, factors)
        self.row_scales = np.concatenate(
            [[scaling.of_objective], constraint_factors, self.scales[self.moving]]
        )
        self.objective_has_factor = scaling.objective_has_factor()
        self.units = 1 / self.scales  # what the terms read is a column times its unit
        self.units[self.logged] = 1.0
        self._origins = self._origins_at_start()

    def numbers(self, warm: bool) -> Numbers:
        """The NLP's start, parameters and bounds, and if `warm` its multipliers."""
        lower, upper = self._column_bounds()
        start = self._start()
        # A variable that is multiplied by 0 wherever it stands stays where it is.
        unused = ~self.program.live_columns
        start[unused] = lower[unused] = upper[unused] = np.clip(start, lower, upper)[unused]
        numbers = Numbers(start, self.parameters(), lower, upper, *self.row_bounds())
        return self._with_duals(numbers) if warm else numbers

    def unscaled(self, rows: Index) -> "Translation":
        """A copy that has these rows in the model's own units."""
        twin = copy(self)
        twin.row_scales = self.row_scales.copy()
        twin.row_scales[rows] = 1.0
        return twin

    def with_objective_rescaled(self, objective: float) -> "Translation | None":
        """A copy that scales an objective of this value to about 1.

        It is None unless the user's factor makes the objective too small for IPOPT's tolerances.
        """
        size = max(abs(objective), 1.0)
        if not (self.objective_has_factor and size * abs(self.row_scales[0]) < _FAINT):
            return None
        twin = copy(self)
        twin.row_scales = self.row_scales.copy()
        twin.row_scales[0] = np.sign(self.row_scales[0]) / size
        return twin

    def parameters(self) -> Array:
        return parameter_vector(self.batches, self.units, self.row_scales)

    def row_bounds(self) -> Bounds:
        """A constant constraint would only make the Jacobian singular, so it has none here."""
        lower = np.append(self.limits.lower, self.bounds.lower[self.moving])
        upper = np.append(self.limits.upper, self.bounds.upper[self.moving])
        live, scales = self.program.live_rows[1:], self.row_scales[1:]
        return Bounds(
            np.where(live, lower * scales, -np.inf), np.where(live, upper * scales, np.inf)
        )

    def point(self, numbers: Numbers, outcome: Outcome) -> ModelPoint:
        """The solver's outcome, with the scaling and the logs undone."""
        first_moving = 1 + len(self.parsed.constraints)
        x = np.clip(outcome.x, numbers.lbx, numbers.ubx)  # IPOPT may have moved a bound a little
        x = np.where(self.discrete, np.round(x), x)
        rows = self.program.nlp.rows(x, numbers.p) / self.row_scales
        slopes = self._slopes(x)
        values = x * self.units
        values[self.logged] = self._origins + slopes[self.logged]
        values[self.moving] = rows[first_moving:]
        values = np.clip(values, *self.bounds)  # the way back may round past a bound

        duals = -np.append(0, outcome.lam_g) * self.row_scales / self.row_scales[0]
        reduced_costs = -outcome.lam_x / slopes / self.row_scales[0]
        reduced_costs[self.moving] = duals[first_moving:]
        return ModelPoint(values + 0.0, rows[:first_moving], duals[1:first_moving], reduced_costs)

    def origin(self, column: int) -> float:
        """What a logged column's gap was measured from at the start."""
        return float(self._origins[column - self.logged[0]])

    def _present_values(self) -> Array:
        values = np.array([variable.value or 0.0 for variable in self.parsed.variables], float)
        for column in np.flatnonzero(~np.isfinite(values)):
            name = self.parsed.variables[column].name
            raise InputError(f"{name} = {values[column]}: a start must be a finite number")
        return values

    def _origins_at_start(self) -> Array:
        evaluate = Evaluator(lambda variable: variable.value or 0.0)
        return np.array([evaluate(log.gap.origin) for log in self.parsed.logs])

    def _start(self) -> Array:
        values = self._present_values()
        start: Array = values * self.scales
        gaps = values[self.logged] - self._origins
        start[self.logged] = np.log(np.where(gaps > 0, gaps, 0.1 / self.scales[self.logged]))
        return start

    def _column_bounds(self) -> Bounds:
        lower, upper = self.bounds.lower * self.scales, self.bounds.upper * self.scales
        logged = self.logged
        moving = np.isin(logged, self.moving)
        least = np.where(moving, 0.0, self.bounds.lower[logged] - self._origins)
        most = np.where(moving, np.inf, self.bounds.upper[logged] - self._origins)
        tiny = np.array([_LEAST_GAP * log.gap.size for log in self.parsed.logs])
        least = np.where(least > 0, least, tiny)
        lower[logged], upper[logged] = np.log(least), np.log(np.maximum(most, least))
        return Bounds(lower, upper)

    def _slopes(self, x: Array) -> Array:
        """The slope of each variable in its column of the NLP."""
        slopes: Array = self.units.copy()
        slopes[self.logged] = np.exp(x[self.logged])
        return slopes

    def _with_duals(self, numbers: Numbers) -> Numbers:
        def read(items: Sequence[Any], *names: str) -> Array:
            suffix = next((s for s in map(self.model.component, names) if s), ComponentMap())
            return np.array([suffix.get(item, 0.0) for item in items], dtype=float)

        variables = self.parsed.variables
        reduced_costs = read(variables, "ipopt_zL_in", "ipopt_zL_out")
        reduced_costs += read(variables, "ipopt_zU_in", "ipopt_zU_out")
        duals = np.append(read(self.parsed.constraints, "dual"), reduced_costs[self.moving])
        reduced_costs[self.moving] = 0
        return numbers._replace(
            lam_x0=-self.row_scales[0] * reduced_costs * self._slopes(numbers.x0),
            lam_g0=-self.row_scales[0] * duals / self.row_scales[1:],
        )


def limits_of(constraint: Any) -> tuple[float | None, float | None]:
    lower, _, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    return lower, upper


def bounds_of(items: Sequence[Any], read: Callable[[Any], Any]) -> Bounds:
    """The bounds that `read` gives for each variable or constraint. Refuses a NaN by name."""
    pairs = []
    for item in items:
        try:
            lower, upper = read(item)
        except (ValueError, ArithmeticError) as error:
            raise InputError(f"{item.name}: its bounds cannot be used: {error}") from None
        if lower != lower or upper != upper:
            raise InputError(f"{item.name}: a bound is NaN")
        pairs.append((-np.inf if lower is None else lower, np.inf if upper is None else upper))
    return Bounds(*np.array(pairs, dtype=float).reshape(-1, 2).T)
