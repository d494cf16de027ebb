"""Batches of terms as an `Nlp`: each batch is evaluated by one mapped function, then added up."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.solvers_cfg.engines.nlp import Nlp
from stlemq_model.solvers_cfg.engines.output import LOCK
from stlemq_model.solvers_cfg.engines.signals import holding_exceptions

from .batches import TermBatch
from .instructions import CASADI, Instructions, run
from .parsing import Index

_WORTH_KEEPING = 20_000  # instructions: larger functions should not outlive their model


class _Shape(NamedTuple):
    """All that a term's functions depend on."""

    instructions: Instructions
    variables: int
    parameters: int
    constants: tuple[float | None, ...]  # None for one that differs between the terms


class _Functions(NamedTuple):
    """One term's functions of (x, the units of x, its factor and parameters, its own constants)."""

    value: ca.Function
    slope: ca.Function
    curvature: ca.Function  # also takes the row's multiplier
    slope_places: list[int]  # among the term's variables, for each entry of the result
    curvature_places: tuple[list[int], list[int]]


class _Entries(NamedTuple):
    """Values, and where in a matrix each is to be added."""

    values: Expr
    rows: Index
    columns: Index


class _Symbols(NamedTuple):
    """The Nlp's inputs. Its parameter vector is `units`, then the numbers of each batch."""

    x: ca.MX
    units: ca.MX
    multipliers: ca.MX  # of the objective, then of each constraint


class Program:
    """The functions of a model, in scaled variables and rows. Row 0 is the objective."""

    def __init__(self, batches: Sequence[TermBatch], columns: int, rows: int) -> None:
        self._keys = [batch.key for batch in batches]
        self.live_columns, self.live_rows = np.zeros(columns, bool), np.zeros(rows, bool)
        for batch in batches:
            live = batch.live_columns
            self.live_columns[live] = True
            self.live_rows[batch.rows] |= bool(live.size)
        with LOCK, holding_exceptions():
            self.nlp = _nlp(batches, columns, rows - 1)

    def serves(self, batches: Sequence[TermBatch]) -> bool:
        """Whether these batches of the same model differ from its own only in their values."""
        return self._keys == [batch.key for batch in batches]


def parameter_vector(batches: Sequence[TermBatch], units: Array, row_scales: Array) -> Array:
    """The Nlp's `p`. A column of the Nlp times its unit is what the terms read."""
    numbers = (
        np.column_stack([batch.weights * row_scales[batch.rows], batch.parameters]).ravel()
        for batch in batches
    )
    return np.concatenate([units, *numbers])


def _nlp(batches: Sequence[TermBatch], n: int, m: int) -> Nlp:
    sizes = [n, *(batch.weights.size + batch.parameters.size for batch in batches)]
    x, p = ca.MX.sym("x", n), ca.MX.sym("p", sum(sizes))
    sigma, lam = ca.MX.sym("sigma"), ca.MX.sym("lam", m)
    units, *numbers = ca.vertsplit(p, np.cumsum([0, *sizes]).tolist())
    symbols = _Symbols(x, units, ca.vertcat(sigma, lam))

    objective, gradient, constraints, jacobian, hessian = [], [], [], [], []
    for batch, own in zip(batches, numbers, strict=True):
        values, slopes, curvatures = _entries(batch, own, symbols)
        hessian.append(curvatures)
        if batch.rows[0] == 0:
            objective.append(values)
            gradient.append(slopes)
        else:
            constraints.append(values._replace(rows=values.rows - 1))
            jacobian.append(slopes._replace(rows=slopes.rows - 1))
    return Nlp(
        [x, p, sigma, lam],
        ca.densify(_assemble(objective, 1, 1)),
        ca.densify(_assemble(constraints, m, 1)),
        _assemble(gradient, 1, n).T,
        _assemble(jacobian, m, n),
        _assemble(hessian, n, n),
    )


def _entries(batch: TermBatch, numbers: ca.MX, symbols: _Symbols) -> tuple[_Entries, ...]:
    """A batch's part of the rows' values, of their slopes, and of the Lagrangian's Hessian."""
    count, rows, columns = len(batch.rows), batch.rows, batch.columns
    differs = (batch.constants != batch.constants[0]).any(axis=0)
    common = zip(batch.constants[0].tolist(), differs, strict=True)
    constants = tuple(None if own else value for value, own in common)
    shape = _Shape(batch.instructions, columns.shape[1], batch.parameters.shape[1], constants)
    functions = (_kept_functions if len(batch.instructions) <= _WORTH_KEEPING else _functions)(
        shape
    )
    args = [
        _gather(symbols.x, columns),
        _gather(symbols.units, columns),
        ca.reshape(numbers, -1, count),
        ca.MX(ca.DM(batch.constants[:, differs].T)),
    ]
    multipliers = _gather(symbols.multipliers, rows[:, None])

    values = _Entries(functions.value.map(count)(*args), rows, np.zeros_like(rows))
    sloped = columns[:, functions.slope_places]
    slopes = _Entries(functions.slope.map(count)(*args), np.repeat(rows, sloped.shape[1]), sloped)
    first, second = (columns[:, places] for places in functions.curvature_places)
    curvatures = _Entries(
        functions.curvature.map(count)(*args, multipliers),
        np.minimum(first, second),  # the upper triangle
        np.maximum(first, second),
    )
    return values, slopes, curvatures


def _gather(vector: ca.MX, index: Index) -> ca.MX:
    """A matrix with one column for each row of `index`."""
    if not index.size:
        return ca.MX(0, len(index))
    return ca.reshape(vector[index.ravel().tolist()], *index.shape[::-1])


def _functions(shape: _Shape) -> _Functions:
    x, units = ca.SX.sym("x", shape.variables), ca.SX.sym("units", shape.variables)
    numbers = ca.SX.sym("numbers", 1 + shape.parameters)
    own, multiplier = ca.SX.sym("own", shape.constants.count(None)), ca.SX.sym("multiplier")
    factor, *parameters = ca.vertsplit(numbers)
    supply = iter(ca.vertsplit(own))
    leaves = {
        "variable": ca.vertsplit(x * units),
        "parameter": parameters,
        "constant": [next(supply) if value is None else ca.SX(value) for value in shape.constants],
    }
    value = ca.cse(factor * run(shape.instructions, leaves, CASADI, ca.SX))
    # In reverse mode a NaN in the unused branch of an Expr_if would spoil the derivatives.
    branches = any(instruction.operation == "if" for instruction in shape.instructions)
    mode = {"allow_reverse": False} if branches else {}
    gradient = ca.jacobian(value, x, mode).T
    hessian = ca.triu(ca.jacobian(ca.densify(gradient), x, mode))
    inputs = [x, units, numbers, own]
    return _Functions(
        ca.Function("value", inputs, [ca.densify(value)]),
        ca.Function("slope", inputs, [_nonzeros(gradient)]),
        ca.Function("curvature", [*inputs, multiplier], [multiplier * _nonzeros(hessian)]),
        gradient.sparsity().row(),
        hessian.sparsity().get_triplet(),
    )


_kept_functions = lru_cache(maxsize=32)(_functions)  # tools solve many clones of one model


def _nonzeros(matrix: ca.SX) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *matrix.nonzeros())


def _assemble(parts: list[_Entries], height: int, width: int) -> Any:
    """The sparse matrix in which entries at the same place are added."""
    parts = [part for part in parts if part.rows.size]
    if not parts:
        return ca.MX(height, width)
    rows = np.concatenate([part.rows.ravel() for part in parts])
    columns = np.concatenate([part.columns.ravel() for part in parts])
    places, slots = np.unique(columns * height + rows, return_inverse=True)
    starts = np.searchsorted(places // height, np.arange(width + 1))
    pattern = ca.Sparsity(height, width, starts.tolist(), (places % height).tolist())
    adder = ca.Sparsity(len(places), len(slots), list(range(len(slots) + 1)), slots.tolist())
    stacked = ca.vertcat(*(ca.vec(part.values) for part in parts))
    return ca.sparsity_cast(ca.densify(ca.mtimes(ca.DM.ones(adder), stacked)), pattern)
