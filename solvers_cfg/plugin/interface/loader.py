"""Handing a solution back to its model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.base.enums import TraversalStrategy

from stlemq_model.core.algebra import Array
from stlemq_model.formulations.pyomo.compat import SolutionLoader
from stlemq_model.solvers_cfg.plugin.compiler.translation import ModelPoint, Translation


class Loader(SolutionLoader):
    """The solution in the model's units, or else the solver's last point, if it has one."""

    def __init__(self, translation: Translation, point: ModelPoint | None) -> None:
        self._model, self._point = translation.model, point
        self.objective = translation.parsed.objective
        self._variables = translation.parsed.variables
        self._constraints = translation.parsed.constraints
        self._remainders = translation.parsed.remainders
        self._has_duals = point is not None and bool(np.isfinite(point.reduced_costs).all())
        self._sense = 1 if translation.row_scales[0] > 0 else -1

    def get_number_of_solutions(self) -> int:
        return 0 if self._point is None else 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._point is None:
            raise NoSolutionError
        return self._pairs(self._variables, self._point.values, vars_to_load)

    get_primals = get_vars  # its name in Pyomo 6.9

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        if self._point is None or not self._has_duals:
            raise NoDualsError
        return dict(self._pairs(self._constraints, self._point.duals, cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._point is None or not self._has_duals:
            raise NoReducedCostsError
        return self._pairs(self._variables, self._point.reduced_costs, vars_to_load)

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def load_import_suffixes(self) -> None:
        """Clear every import suffix, and fill those that we have values for."""
        for suffix in self._import_suffixes():
            suffix.clear()
        for suffix, values in self.suffix_values():
            suffix.update(values)

    def suffix_values(self) -> list[tuple[Any, Any]]:
        """Each import suffix that we can fill, with its values. Of namesakes, the outermost."""
        getters: dict[str, Callable[[], Any]] = {
            "dual": self.get_duals,
            "rc": self.get_reduced_costs,
            "ipopt_zL_out": lambda: self._of_one_bound(1),
            "ipopt_zU_out": lambda: self._of_one_bound(-1),
        }
        return [
            (suffix, getters.pop(suffix.local_name)())
            for suffix in self._import_suffixes()
            if self._has_duals and suffix.local_name in getters
        ]

    def _of_one_bound(self, side: int) -> Any:
        """The reduced costs that belong to the lower bounds (1) or to the upper ones (-1)."""
        costs = self.get_reduced_costs().items()
        return ComponentMap(
            (v, cost if cost * self._sense * side > 0 else 0.0) for v, cost in costs
        )

    def _pairs(self, items: Sequence[Any], values: Array, wanted: Sequence[Any] | None) -> Any:
        pairs = ComponentMap(zip(items, values.tolist(), strict=True))
        for rest in self._remainders:  # they are the solver's own
            pairs.pop(rest.variable, None)
            pairs.pop(rest.row, None)
        if wanted is None:
            return pairs
        return ComponentMap((k, pairs[k]) for k in wanted if k in pairs)

    def _import_suffixes(self) -> list[Any]:
        order = TraversalStrategy.BreadthFirstSearch
        suffixes = self._model.component_objects(pyo.Suffix, active=True, descent_order=order)
        return [suffix for suffix in suffixes if suffix.import_enabled()]
