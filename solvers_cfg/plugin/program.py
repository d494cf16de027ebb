"""A Pyomo model as an `Nlp`: like terms are evaluated by one mapped function, then added up."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.solvers_cfg.engines.nlp import Nlp

from .log_variables import log_for
from .tape import Reader, Tape, replay


class _Term(NamedTuple):
    row: int  # 0 is the objective, and the constraints follow
    weight: Expr
    tape: Tape


class _Entries(NamedTuple):
    """Values, and where in a matrix each is to be added."""

    values: Expr
    rows: Any
    columns: Any


class Program:
    """The structure of a model. Its Nlp is in scaled variables and rows, and takes `numbers()`.

    The columns are `variables`, of which the last stand for `logs`. The rows are `constraints`,
    then the decision of each moving log.
    """

    def __init__(self, objective: Any, constraints: Sequence[Any], gaps: Sequence[Any]) -> None:
        self.constraints = constraints
        self._sources = _sources(objective, constraints, gaps)
        logs = [log_for(*gap) for gap in gaps]
        self._reader = Reader({k: v for log in logs for k, v in log.substitutes.items()})
        self.objective_parts: list[tuple[Any, Expr]] = []  # named expressions, with their weights
        groups: dict[Hashable, list[_Term]] = defaultdict(list)
        bodies = [0 if objective is None else objective.expr, *(c.body for c in constraints)]
        found: dict[int, Any] = {}
        self.has_variables: list[bool] = []

        def read(body: Expr) -> None:
            row = len(self.has_variables)
            self.has_variables.append(False)
            for node, weight, is_term in self._reader.walk_sum(body):
                if is_term:
                    tape = self._reader.record(node)
                    # The tape is not needed twice, and would be most of the memory.
                    groups[row > 0, tape.code].append(_Term(row, weight, tape._replace(code=())))
                    found.update((id(variable), variable) for variable in tape.variables)
                    self.has_variables[row] |= bool(tape.variables)
                elif row == 0 and node.is_named_expression_type():
                    self.objective_parts.append((node, weight))

        for body in bodies:
            read(body)
        for log in logs:
            if log.moving:
                read(log.decision)
            else:
                self._reader.record(log.origin)  # to notice if a variable in it is set free
        self.fixed = list(self._reader.fixed.values())
        self.logs = [log for log in logs if id(log.variable) in found]
        own = [found.pop(id(log.variable)) for log in self.logs]
        self.variables = [*found.values(), *(log.decision for log in self.logs)]
        self._build(groups, {id(v): i for i, v in enumerate([*found.values(), *own])})

    def describes(self, objective: Any, constraints: Sequence[Any], gaps: Sequence[Any]) -> bool:
        """Whether only values and bounds have changed since this was read."""
        now = _sources(objective, constraints, gaps)
        return (
            len(now) == len(self._sources)
            and all(a is b for a, b in zip(now, self._sources, strict=True))
            and not any(variable.fixed for variable in self.variables)
            and self._reader.is_current()
        )

    def numbers(self, variable_scales: Array, row_scales: Array) -> Array:
        """The Nlp's parameter vector, from the model's present values."""
        values = [pyo.value(parameter) for parameter in self._parameters]
        return np.concatenate([1 / variable_scales, row_scales, np.array(values, dtype=float)])

    def _build(self, groups: dict[Any, list[_Term]], column_of: dict[int, int]) -> None:
        n, m = len(self.variables), len(self.has_variables) - 1
        self._parameters = [
            leaf
            for terms in groups.values()
            for t in terms
            for leaf in (t.weight, *t.tape.parameters)
        ]
        x, sigma, lam = ca.MX.sym("x", n), ca.MX.sym("sigma"), ca.MX.sym("lam", m)
        p = ca.MX.sym("p", n + m + 1 + len(self._parameters))
        duals, used = ca.vertcat(sigma, lam), n + m + 1
        values: dict[bool, list[_Entries]] = {False: [], True: []}
        slopes: dict[bool, list[_Entries]] = {False: [], True: []}
        curvatures = []
        for (constrained, code), terms in groups.items():
            rows = np.array([term.row for term in terms])
            columns = np.array([[column_of[id(v)] for v in t.tape.variables] for t in terms], int)
            constants = np.array([term.tape.constants for term in terms], dtype=float)
            varies = (constants != constants[0]).any(axis=0)
            count = 1 + len(terms[0].tape.parameters)
            own = used + np.arange(count * len(terms)).reshape(len(terms), count)
            used += own.size
            args = [
                _gather(x, columns),
                _gather(p, np.column_stack([columns, n + rows, own])),
                ca.DM(constants[:, varies].T),
            ]
            value, slope, curvature, (i, j) = _functions(code, terms[0].tape, varies)
            local = rows - constrained
            values[constrained].append(_Entries(value.map(len(terms))(*args), local, 0 * rows))
            if columns.size:
                each = np.repeat(local, columns.shape[1])
                slopes[constrained].append(_Entries(slope.map(len(terms))(*args), each, columns))
            if i:
                pairs = np.sort([columns[:, i], columns[:, j]], axis=0)
                mapped = curvature.map(len(terms))(*args, _gather(duals, rows[:, None]))
                curvatures.append(_Entries(mapped, *pairs))
        self.nlp = Nlp(
            [x, p, sigma, lam],
            ca.densify(_assemble(values[False], 1, 1)),
            ca.densify(_assemble(values[True], m, 1)),
            _assemble(slopes[False], 1, n).T,
            _assemble(slopes[True], m, n),
            _assemble(curvatures, n, n),
        )


def _sources(objective: Any, constraints: Sequence[Any], gaps: Sequence[Any]) -> list[Any]:
    rows = constraints if objective is None else [objective, *constraints]
    return [item for row in rows for item in (row, row.expr)] + [gap[0] for gap in gaps]


def _gather(vector: ca.MX, index: Any) -> ca.MX:
    """A matrix with one column for each row of `index`."""
    if not index.size:
        return ca.MX(0, len(index))
    return ca.reshape(vector[index.ravel().tolist()], *index.shape[::-1])


def _functions(code: tuple[Any, ...], tape: Tape, varies: Any) -> tuple[Any, Any, Any, Any]:
    """One term's value, gradient and Hessian entries, and where in the Hessian those belong."""
    n = len(tape.variables)
    x, dual = ca.SX.sym("x", n), ca.SX.sym("dual")
    p, c = ca.SX.sym("p", n + 2 + len(tape.parameters)), ca.SX.sym("c", int(varies.sum()))
    numbers, varying = ca.vertsplit(p), iter(ca.vertsplit(c))
    leaves = {
        "variable": [x[i] * numbers[i] for i in range(n)],
        "parameter": numbers[n + 2 :],
        "constant": [
            next(varying) if v else float(k) for k, v in zip(tape.constants, varies, strict=True)
        ],
    }
    value = ca.cse(numbers[n] * numbers[n + 1] * replay(code, leaves, x))
    # In reverse mode a NaN in the unused branch of an Expr_if would spoil the derivatives.
    mode = {"allow_reverse": False} if ("if", 3) in code else {}
    gradient = ca.densify(ca.jacobian(value, x, mode).T) if mode else ca.gradient(value, x)
    hessian = ca.triu(ca.jacobian(gradient, x, mode))
    return (
        ca.Function("value", [x, p, c], [ca.densify(value)]),
        ca.Function("slope", [x, p, c], [ca.densify(gradient)]),
        ca.Function("curvature", [x, p, c, dual], [dual * ca.vertcat(*hessian.nonzeros())]),
        hessian.sparsity().get_triplet(),
    )


def _assemble(entries: list[_Entries], height: int, width: int) -> ca.MX:
    """The sparse matrix in which entries at the same place are added."""
    if not entries:
        return ca.MX(height, width)
    rows, columns = (np.concatenate([np.ravel(e[k]) for e in entries]) for k in (1, 2))
    places, slots = np.unique(columns * height + rows, return_inverse=True)
    starts = np.searchsorted(places // height, np.arange(width + 1))
    pattern = ca.Sparsity(height, width, starts.tolist(), (places % height).tolist())
    adder = ca.Sparsity(len(places), len(slots), list(range(len(slots) + 1)), slots.tolist())
    stacked = ca.vertcat(*(ca.vec(entry.values) for entry in entries))
    return ca.sparsity_cast(ca.densify(ca.mtimes(ca.DM.ones(adder), stacked)), pattern)
