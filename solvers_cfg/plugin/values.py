"""Numbers between a Pyomo model and its NLP: starts and bounds in, solution and duals out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base.suffix import SuffixFinder

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome
from stlemq_model.solvers_cfg.p1.problem import COST_SCALE

from .program import Program

_LEAST_GAP = 1e-9  # of a decision's size: where no bound stops its log sooner


class Translation:
    """How the model's present values map to the NLP's scaled and logged ones.

    Arrays over variables follow `program.variables`. Row 0, the objective, is scaled by its sense.
    """

    def __init__(
        self, model: Any, program: Program, objective: Any, machines: Sequence[Any]
    ) -> None:
        self.model, self.program = model, program
        for variable in program.variables:
            if not variable.is_continuous():
                raise InputError(
                    f"{variable.name} is a free discrete variable, and IPOPT solves continuous "
                    "problems only; fix it, or relax it yourself with 'core.relax_integer_vars'"
                )
        self._finder = SuffixFinder("scaling_factor", context=model)
        # A host's variable that is a machine's input has that input's size, unless told otherwise.
        sizes = {id(link): size for machine in machines for link, size in machine._sizes if size}
        self.scales = np.array(
            [self._factor(v, 1 / sizes.get(id(v), 1)) for v in program.variables]
        )
        self.bounds = _bounds([variable.bounds for variable in program.variables])
        # Positions among the variables: of the logs, and of the logs whose bounds are rows.
        self.logged = np.arange(len(self.scales) - len(program.logs), len(self.scales))
        self.moving = self.logged[[log.moving for log in program.logs]]
        self.origins = np.array([_value(log.origin) for log in program.logs])
        rows = [self._objective_factor(objective), *map(self._factor, program.constraints)]
        self.rows = np.append(rows, self.scales[self.moving])

    def _factor(self, item: Any, default: float = 1.0) -> float:
        found = self._finder.find(item)
        if found is not None and not 0 < found < np.inf:
            raise InputError(f"scaling_factor of {item.name} = {found!r}: must be positive")
        return default if found is None else float(found)

    def _objective_factor(self, objective: Any) -> float:
        """Without a factor of its own, the objective takes its size from its scaled parts."""
        if objective is None:
            return 1.0
        parts = ((self._finder.find(part), weight) for part, weight in self.program.objective_parts)
        sizes = [abs(pyo.value(weight)) / found for found, weight in parts if found]
        natural = COST_SCALE * len(sizes) / sum(sizes) if any(sizes) else 1.0
        return int(objective.sense) * self._factor(objective, natural)

    def stretch(self, x: Array) -> Array:
        """The slope of each variable in its column of the NLP."""
        slopes: Array = 1 / self.scales
        slopes[self.logged] = np.exp(x[self.logged])
        return slopes

    def numbers(self, warm: bool) -> tuple[Numbers, bool]:
        """The NLP's numbers, and whether its bounds and constant rows leave any hope."""
        program, logged, moving = self.program, self.logged, self.moving
        start = np.array([variable.value or 0.0 for variable in program.variables])
        x0, (lbx, ubx) = start * self.scales, self.bounds * self.scales
        size = 1 / self.scales[logged]
        gap = start[logged] - self.origins
        x0[logged] = np.log(np.where(gap > 0, gap, 0.1 * size))
        gaps = np.where(
            np.isin(logged, moving), [[0.0], [np.inf]], self.bounds[:, logged] - self.origins
        )
        least = np.where(gaps[0] > 0, gaps[0], _LEAST_GAP * size)
        lbx[logged], ubx[logged] = np.log(least), np.log(np.maximum(gaps[1], least / 2))

        limits = _bounds([(row.lb, row.ub) for row in program.constraints])
        lbg, ubg = np.hstack([limits, self.bounds[:, moving]]) * self.rows[1:]
        plain = np.where(np.isin(np.arange(len(x0)), logged), 1.0, self.scales)
        p = program.numbers(plain, self.rows)
        feasible = bool((lbx <= ubx).all() and (lbg <= ubg).all())
        held = np.array([variable.value for variable in program.fixed], dtype=float)
        feasible &= _within(held, *_bounds([variable.bounds for variable in program.fixed]))
        if (constant := ~np.array(program.has_variables)[1:]).any():
            # Such a row would only make IPOPT's Jacobian singular, so check it here and let it go.
            g = np.array(program.nlp.g(x0, p).nonzeros())
            feasible &= _within(g[constant], lbg[constant], ubg[constant])
            lbg[constant], ubg[constant] = -np.inf, np.inf
        numbers = Numbers(x0, p, lbx, ubx, lbg, ubg)
        return (self._with_duals(numbers) if warm else numbers), feasible

    def _with_duals(self, numbers: Numbers) -> Numbers:
        def read(items: Sequence[Any], *names: str) -> Array:
            suffix = next((s for s in map(self.model.component, names) if s), ComponentMap())
            return np.array([suffix.get(item, 0.0) for item in items])

        variables = self.program.variables
        reduced = read(variables, "ipopt_zL_in", "ipopt_zL_out")
        reduced += read(variables, "ipopt_zU_in", "ipopt_zU_out")
        duals = np.append(read(self.program.constraints, "dual"), reduced[self.moving])
        reduced[self.moving] = 0
        return numbers._replace(
            lam_x0=-self.rows[0] * reduced * self.stretch(numbers.x0),
            lam_g0=-self.rows[0] * duals / self.rows[1:],
        )


def _within(values: Array, lower: Array, upper: Array) -> bool:
    slack = 1e-8 * np.maximum(np.abs(values), 1)
    return bool(((lower <= values + slack) & (values - slack <= upper)).all())


def _value(expression: Any) -> float:
    return float(pyo.value(expression, exception=False) or 0.0)


def _bounds(pairs: list[tuple[float | None, float | None]]) -> Array:
    bounds = np.array(pairs, dtype=float).reshape(-1, 2)
    return np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T


class Loader(SolutionLoader):
    """The solution in the model's units. A dual is the objective's slope in the bound."""

    def __init__(self, mapping: Translation, numbers: Numbers, outcome: Outcome) -> None:
        self._pyomo_model, self._program = mapping.model, mapping.program
        rows, moving, count = mapping.rows, mapping.moving, len(mapping.program.constraints)
        stretch = mapping.stretch(outcome.x)
        values = outcome.x * stretch
        values[mapping.logged] = mapping.origins + stretch[mapping.logged]
        if len(moving):
            g = np.array(self._program.nlp.g(outcome.x, numbers.p).nonzeros())
            values[moving] = (g / rows[1:])[count:]
        self._values = np.clip(values, *mapping.bounds)  # the way back may round past a bound
        self._duals, of_bounds = np.split(-outcome.lam_g * rows[1:] / rows[0], [count])
        self._reduced = -outcome.lam_x / stretch / rows[0]
        self._reduced[moving] = of_bounds
        self._at_lower = self._reduced * rows[0] > 0

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _pairs(self._program.variables, self._values, vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        return dict(_pairs(self._program.constraints, self._duals, cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _pairs(self._program.variables, self._reduced, vars_to_load)

    def load_import_suffixes(self) -> None:
        super().load_import_suffixes()
        for name, side in (("ipopt_zL_out", self._at_lower), ("ipopt_zU_out", ~self._at_lower)):
            suffix = self._pyomo_model.component(name)
            if suffix is not None and suffix.import_enabled():
                suffix.update(_pairs(self._program.variables, self._reduced * side, None))


def _pairs(items: Sequence[Any], values: Array, wanted: Sequence[Any] | None) -> Any:
    pairs = ComponentMap(zip(items, values.tolist(), strict=True))
    return pairs if wanted is None else ComponentMap((k, pairs[k]) for k in wanted if k in pairs)
