"""Scaling factors for a model's variables and rows, from its `scaling_factor` suffixes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.formulations.pyomo.machine import Machine
from stlemq_model.formulations.pyomo.values import Evaluator
from stlemq_model.solvers_cfg.p1.problem import COST_SCALE
from stlemq_model.solvers_cfg.plugin.compiler.parsing import ParsedModel


class Scaling:
    """Finds each factor. The solver sees a variable or a row times its factor."""

    def __init__(self, model: Any, parsed: ParsedModel) -> None:
        self._finder, self._parsed = SuffixFinder("scaling_factor", context=model), parsed
        self._sizes: dict[int, float] = {}  # of what has no factor, by id
        for rest in parsed.remainders:
            self._sizes[id(rest.variable)] = self._sizes[id(rest.row)] = rest.size()

    def of_variables(self, machines: Sequence[Machine]) -> Array:
        """A host's variable that is a machine's input has that input's size, unless told."""
        sizes = {id(link): size for machine in machines for link, size in machine.input_sizes()}
        sizes |= self._sizes
        return np.array([self._factor(v, 1 / sizes.get(id(v), 1)) for v in self._parsed.variables])

    def of_constraints(self) -> Array:
        rows = self._parsed.constraints
        return np.array([self._factor(row, 1 / self._sizes.get(id(row), 1)) for row in rows])

    def of_objective(self) -> float:
        """Negative to maximise. Without a factor, it takes its size from its scaled parts."""
        objective, evaluate = self._parsed.objective, Evaluator()
        if objective is None:
            return 1.0
        sizes = [
            abs(evaluate(weight)) / factor
            for part, weight in self._parsed.objective_parts
            if (factor := self._finder.find(part))
        ]
        natural = COST_SCALE * len(sizes) / sum(sizes) if any(sizes) else 1.0
        return int(objective.sense) * self._factor(objective, natural)

    def objective_has_factor(self) -> bool:
        objective = self._parsed.objective
        return objective is not None and self._finder.find(objective) is not None

    def _factor(self, item: Any, default: float) -> float:
        found = self._finder.find(item)
        if found is not None and not 0 < found < np.inf:
            raise InputError(f"scaling_factor of {item.name} = {found!r}: must be positive")
        return default if found is None else float(found)
