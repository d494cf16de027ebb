"""Numbers between a Pyomo model and its scaled NLP: starts and bounds in, solution and duals out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base.suffix import SuffixFinder

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError

from .engines import Numbers, Outcome
from .problem import COST_SCALE
from .pyomo_nlp import Program


class Scales:
    """The `scaling_factor` of each variable and row. Row 0, the objective, carries its sense."""

    def __init__(self, model: Any, program: Program, objective: Any) -> None:
        finder = SuffixFinder("scaling_factor", context=model)

        def factor(item: Any, default: float = 1.0) -> float:
            found = finder.find(item)
            if found is not None and not 0 < found < np.inf:
                raise InputError(f"scaling_factor of {item.name} = {found!r}: must be positive")
            return default if found is None else float(found)

        first = 1.0
        if objective is not None:
            # Without a factor of its own, the objective takes its size from its scaled parts.
            parts = ((finder.find(part), weight) for part, weight in program.objective_parts)
            sizes = [abs(pyo.value(weight)) / found for found, weight in parts if found]
            natural = COST_SCALE * len(sizes) / sum(sizes) if any(sizes) else 1.0
            first = int(objective.sense) * factor(objective, natural)
        self.variables = np.array([factor(variable) for variable in program.variables])
        self.rows = np.array([first, *map(factor, program.constraints)])


def numbers_of(model: Any, program: Program, scales: Scales, warm: bool) -> tuple[Numbers, bool]:
    """The model's present numbers, and whether its bounds and constant rows leave any hope."""
    variables, constraints = program.variables, program.constraints
    for variable in variables:
        if not variable.is_continuous():
            raise InputError(
                f"{variable.name} is a free discrete variable, and IPOPT solves continuous "
                "problems only; fix it, or relax it yourself with 'core.relax_integer_vars'"
            )
    x0 = np.array([variable.value or 0.0 for variable in variables]) * scales.variables
    lbx, ubx = _bounds([variable.bounds for variable in variables]) * scales.variables
    lbg, ubg = _bounds([(row.lb, row.ub) for row in constraints]) * scales.rows[1:]
    p = program.numbers(scales.variables, scales.rows)
    feasible = bool((lbx <= ubx).all() and (lbg <= ubg).all())
    if (constant := ~program.has_variables[1:]).any():
        # Such a row would only make IPOPT's Jacobian singular, so check it here and let it go.
        g = np.array(program.nlp.g(x0, p).nonzeros())
        slack = 1e-8 * np.maximum(np.abs(g), 1)
        feasible &= bool(((lbg <= g + slack) & (g - slack <= ubg))[constant].all())
        lbg[constant], ubg[constant] = -np.inf, np.inf
    numbers = Numbers(x0, p, lbx, ubx, lbg, ubg)
    if warm:
        bound_duals = sum(
            _read(model, variables, f"ipopt_z{s}_in", f"ipopt_z{s}_out") for s in "LU"
        )
        numbers = numbers._replace(
            lam_x0=-scales.rows[0] / scales.variables * bound_duals,
            lam_g0=-scales.rows[0] / scales.rows[1:] * _read(model, constraints, "dual"),
        )
    return numbers, feasible


def _bounds(pairs: list[tuple[float | None, float | None]]) -> Array:
    bounds = np.array(pairs, dtype=float).reshape(-1, 2)
    return np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T


def _read(model: Any, items: Sequence[Any], *names: str) -> Array:
    """The items' values in the first of these suffixes that has any."""
    suffix: Any = next((s for s in map(model.component, names) if s), {})
    return np.array([suffix.get(item, 0.0) if suffix else 0.0 for item in items])


class Loader(SolutionLoader):
    """The solution in the model's units. A dual is the objective's slope in the bound."""

    def __init__(self, model: Any, program: Program, scales: Scales, outcome: Outcome) -> None:
        self._pyomo_model, self._program = model, program
        bounds = _bounds([variable.bounds for variable in program.variables])
        self._x = np.clip(outcome.x / scales.variables, *bounds)  # unscaling may round past a bound
        self._duals = -outcome.lam_g * scales.rows[1:] / scales.rows[0]
        self._reduced = -outcome.lam_x * scales.variables / scales.rows[0]
        self._at_lower = outcome.lam_x < 0

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _pairs(self._program.variables, self._x, vars_to_load)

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
