"""Scaling factors for a model's variables and constraints.

They come from its `scaling_factor` suffixes, in which each block gives those of its own parts. A
host's variable or constraint without one may take its size from the machines that it is tied to.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.formulations.pyomo.machine import Machine
from stlemq_model.formulations.pyomo.values import Evaluator
from stlemq_model.solvers_cfg.p1.problem import COST_SCALE
from stlemq_model.solvers_cfg.plugin.compiler.batches import TermBatch
from stlemq_model.solvers_cfg.plugin.compiler.parsing import ParsedModel

from .linear_sizes import pass_sizes_on

LARGE_PLAN = 20  # machines whose demand is free: IPOPT solves a smaller plan quickly as it is


class Scaling:
    """Finds each factor. The solver sees a variable or a row times its factor."""

    def __init__(self, model: Any, parsed: ParsedModel) -> None:
        self._finder, self._parsed = SuffixFinder("scaling_factor", context=model), parsed
        self._sizes: dict[int, float] = {}  # of what has no factor, by id
        for rest in parsed.remainders:
            self._sizes[id(rest.variable)] = self._sizes[id(rest.row)] = rest.size()

    def of_variables_and_constraints(
        self, machines: Sequence[Machine], batches: Sequence[TermBatch]
    ) -> tuple[Array, Array]:
        """A machine's input has that input's size. In a large plan, sizes are passed on."""
        sizes = {id(link): size for machine in machines for link, size in machine.input_sizes()}
        sizes |= self._sizes
        variables, constraints = (
            np.array([1 / self._factor(item, 1 / sizes.get(id(item), np.nan)) for item in items])
            for items in (self._parsed.variables, self._parsed.constraints)
        )
        if sum(log.moving for log in self._parsed.logs) >= LARGE_PLAN:
            cost = COST_SCALE / abs(self.of_objective)
            rows = np.append(cost, constraints)
            pass_sizes_on(self._parsed, batches, variables, rows)
            constraints = rows[1:]
        return np.nan_to_num(1 / variables, nan=1.0), np.nan_to_num(1 / constraints, nan=1.0)

    @cached_property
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
