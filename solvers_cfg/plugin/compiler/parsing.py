"""A Pyomo model's structure: its objective and constraints as sums of terms, grouped by shape.

A *row* is the objective or a constraint, by its position: the objective is row 0.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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

from .instructions import Instructions, instructions_of
from .recording import record
from .tape import Code, Reader, Summand, Tape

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
    _refuse_sos_suffixes(model)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives[:5])
        raise InputError(f"the model has {len(objectives)} active objectives ({names}); keep one")
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    return ActiveComponents(objectives[0] if objectives else None, constraints)


def _refuse_sos_suffixes(model: Any) -> None:
    """An NL file declares special ordered sets by the suffix `sosno`, and a user may do so too."""
    for suffix in model.component_objects(pyo.Suffix, active=True):
        if suffix.local_name == "sosno" and suffix.export_enabled() and any(suffix.values()):
            raise InputError(
                f"the suffix {suffix.name} declares special ordered sets (SOS), which this solver "
                "cannot take; model them with binary variables"
            )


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
    are among the variables, and their constraints are the last ones.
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
        self.objective_parts: list[Summand] = []  # the named expressions in it, with their weights
        # The component behind each row.
        self.row_owners = [self.objective, *self.constraints]
        self.row_owners += [log.gap.decision for log in logs if log.moving]

        terms = self._terms()
        free = {id(variable): variable for term in terms for variable in term.tape.variables}
        used = [i for i, variable in enumerate(stand_ins) if id(variable) in free]
        self.logs = [logs[i] for i in used]
        own = [free.pop(id(stand_ins[i])) for i in used]
        self.variables = [*free.values(), *(log.gap.decision for log in self.logs)]
        self.fixed = list(self._reader.fixed.values())
        column_of = {id(variable): i for i, variable in enumerate([*free.values(), *own])}
        self.groups = [self._group(alike, column_of) for alike in _by_shape(terms)]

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

    def _terms(self) -> list[_Term]:
        """The terms of all rows. They are recorded together, as like constraints are common."""
        by_row = []
        for row in range(len(self.row_owners)):
            with self._naming(row):
                terms, named = self._reader.split(self._body(row))
            by_row.append(terms)
            if row == 0:
                self.objective_parts = named
        try:
            tapes = iter(record(self._reader, [term.node for terms in by_row for term in terms]))
        except InputError:
            for row, terms in enumerate(by_row):
                with self._naming(row):
                    record(self._reader, [term.node for term in terms])
            raise
        return [
            _Term(row, term.weight, next(tapes))
            for row, terms in enumerate(by_row)
            for term in terms
        ]

    def _body(self, row: int) -> Expr:
        owner = self.row_owners[row]
        if row == 0:
            return 0 if owner is None else owner.expr
        return owner.to_bounded_expression()[1] if row <= len(self.constraints) else owner

    @contextmanager
    def _naming(self, row: int) -> Iterator[None]:
        """Puts the row's name before the message of an error."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.row_name(row)}: {error}") from None

    def _group(self, terms: list[_Term], column_of: dict[int, int]) -> TermGroup:
        with self._naming(terms[0].row):
            instructions = instructions_of(terms[0].tape.code)
        return TermGroup(
            instructions,
            rows=np.array([term.row for term in terms]),
            weights=[term.weight for term in terms],
            columns=np.array([[column_of[id(v)] for v in t.tape.variables] for t in terms], int),
            constants=np.array([term.tape.constants for term in terms], dtype=float),
            parameters=[term.tape.parameters for term in terms],
        )


def _by_shape(terms: list[_Term]) -> list[list[_Term]]:
    """The terms with equal codes together, but the objective's apart from the constraints'."""
    numbers: dict[Code, int] = {}
    number_of: dict[int, int] = {}  # by the id of a code, as a long one is slow to look up
    groups = defaultdict(list)
    for term in terms:
        code = term.tape.code
        if id(code) not in number_of:
            number_of[id(code)] = numbers.setdefault(code, len(numbers))
        groups[term.row > 0, number_of[id(code)]].append(term)
    return list(groups.values())


def _sources(
    components: ActiveComponents, logs: Sequence[Logged], sums: Sequence[Any]
) -> list[Any]:
    """What a parsed model rests on. Pyomo's nodes never change, only what holds them."""
    objective, constraints = components
    owners = constraints if objective is None else [objective, *constraints]
    sources = [item for owner in owners for item in (owner, owner.expr)] + list(sums)
    return sources + [item for log in logs for item in (log.gap.node, log.moving)]
