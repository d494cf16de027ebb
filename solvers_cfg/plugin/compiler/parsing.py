"""A Pyomo model's structure: its rows as sums of terms, and those in families of one shape."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.errors import InputError, brief
from stlemq_model.solvers_cfg.plugin.reformulation.log_variables import Logged
from stlemq_model.solvers_cfg.plugin.reformulation.remainders import Remainder

from .batched_tape import record_all
from .instructions import Instructions, instructions_of
from .tape import Code, Reader, Tape

Index = NDArray[Any]
_UNDERSTOOD = {
    pyo.Block,
    pyo.Objective,
    pyo.Constraint,
    pyo.Suffix,
    pyo.BuildAction,
    pyo.BuildCheck,
}


class ActiveComponents(NamedTuple):
    """What a model asks for."""

    objective: Any  # None if there is none
    constraints: list[Any]


def active_components(model: Any) -> ActiveComponents:
    """Refuses what a solver would otherwise ignore."""
    if not isinstance(model, BlockData | pyo.Block):
        raise InputError(f"model = {brief(model)}: must be a model or block of pyomo.environ")
    if not model.parent_component().is_constructed():
        raise InputError(f"{model.name} is abstract; solve what its create_instance() returns")
    if not model.active:
        raise InputError(f"{model.name} is deactivated, so there is nothing to solve")
    for kind in model.collect_ctypes(active=True) - _UNDERSTOOD:
        if issubclass(kind, ActiveComponent):
            raise InputError(
                f"the model has an active {kind.__name__}, which this solver cannot take; "
                "transform or deactivate it first"
            )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives[:5])
        raise InputError(f"the model has {len(objectives)} active objectives ({names}); keep one")
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    return ActiveComponents(objectives[0] if objectives else None, constraints)


class _Term(NamedTuple):
    row: int
    weight: Expr
    tape: Tape


class TermGroup(NamedTuple):
    """Terms with one tape, all in the objective or all in constraints. An entry for each term."""

    instructions: Instructions
    rows: Index
    weights: list[Expr]
    columns: Index  # of the tape's variables
    constants: Array
    parameters: list[Sequence[Any]]


class ParsedModel:
    """What stays the same while only values and bounds change.

    The columns are `variables`, of which the last stand for `logs`. Row 0 is the objective, then
    come the constraints, then the decision of each moving log. The `remainders` of the given `sums`
    are among the variables, and their rows are the last constraints.
    """

    def __init__(
        self, components: ActiveComponents, logs: Sequence[Logged], sums: Sequence[Any]
    ) -> None:
        self.remainders = [Remainder(node) for node in sums]
        self.objective = components.objective
        self.constraints = components.constraints + [rest.row for rest in self.remainders]
        self._sources = _sources(components, logs, sums)
        stand_ins = []
        substitutes = {id(rest.node): rest.variable for rest in self.remainders}
        for log in logs:
            variable, entries = log.substitutes()
            stand_ins.append(variable)
            substitutes.update(entries)
        self._reader = Reader(substitutes)
        self._terms: dict[tuple[bool, Code], list[_Term]] = defaultdict(list)
        self._found: dict[int, Any] = {}  # the free variables, by id
        self.objective_parts: list[tuple[Any, Expr]] = []  # named expressions, with their weights
        self.row_owners: list[Any] = []  # the component behind each row

        self._read(self.objective, 0 if self.objective is None else self.objective.expr)
        for constraint in self.constraints:
            self._read(constraint, constraint.to_bounded_expression()[1])
        for log in logs:
            if log.moving:
                self._read(log.gap.decision, log.gap.decision)

        used = [i for i, variable in enumerate(stand_ins) if id(variable) in self._found]
        self.logs = [logs[i] for i in used]
        own = [self._found.pop(id(stand_ins[i])) for i in used]
        self.variables = [*self._found.values(), *(log.gap.decision for log in self.logs)]
        self.fixed = list(self._reader.fixed.values())
        column_of = {id(variable): i for i, variable in enumerate([*self._found.values(), *own])}
        self.groups = [self._group(code, t, column_of) for (_, code), t in self._terms.items()]
        self._terms.clear()

    def describes(
        self, components: ActiveComponents, logs: Sequence[Logged], sums: Sequence[Any]
    ) -> bool:
        """Whether only values and bounds have changed since this was read."""
        present = _sources(components, logs, sums)
        return (
            len(present) == len(self._sources)
            and all(a is b for a, b in zip(present, self._sources, strict=True))
            and not any(variable.fixed for variable in self.variables)
            and self._reader.is_current()
        )

    def row_name(self, row: int) -> str:
        owner = self.row_owners[row]
        return "the objective" if owner is None else str(owner.name)

    def _read(self, owner: Any, body: Expr) -> None:
        row = len(self.row_owners)
        self.row_owners.append(owner)
        nodes, weights = [], []
        try:
            for node, weight, is_term in self._reader.walk_sum(body):
                if is_term:
                    nodes.append(node)
                    weights.append(weight)
                elif row == 0 and node.is_named_expression_type():
                    self.objective_parts.append((node, weight))
            tapes = record_all(self._reader, nodes)
        except InputError as error:
            raise InputError(f"{self.row_name(row)}: {error}") from None
        code, group = None, []
        for tape, weight in zip(tapes, weights, strict=True):
            if tape.code is not code:  # a long code is slow to look up
                code, group = tape.code, self._terms[row > 0, tape.code]
            # The code is not needed twice, and would be most of the memory.
            group.append(_Term(row, weight, tape._replace(code=())))
            self._found.update((id(variable), variable) for variable in tape.variables)

    def _group(self, code: Code, terms: list[_Term], column_of: dict[int, int]) -> TermGroup:
        try:
            instructions = instructions_of(code)
        except InputError as error:
            raise InputError(f"{self.row_name(terms[0].row)}: {error}") from None
        return TermGroup(
            instructions,
            rows=np.array([term.row for term in terms]),
            weights=[term.weight for term in terms],
            columns=np.array([[column_of[id(v)] for v in t.tape.variables] for t in terms], int),
            constants=np.array([term.tape.constants for term in terms], dtype=float),
            parameters=[term.tape.parameters for term in terms],
        )


def _sources(
    components: ActiveComponents, logs: Sequence[Logged], sums: Sequence[Any]
) -> list[Any]:
    """The objects that a reading rests on. Pyomo's nodes never change, only what holds them."""
    owners = (
        components.constraints
        if components.objective is None
        else [components.objective, *components.constraints]
    )
    sources = [item for owner in owners for item in (owner, owner.expr)] + list(sums)
    return sources + [item for log in logs for item in (log.gap.node, log.moving)]
