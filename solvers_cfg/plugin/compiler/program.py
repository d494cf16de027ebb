"""Batches of terms as an `Nlp`: each batch is evaluated by one mapped function, then added up."""

import os
from collections import defaultdict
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
_WORTH_MERGING = 8000  # instructions: finding the repeats in a larger term costs more than they do
_WORTH_JOINING = 100  # instructions: smaller terms have little in common
_MOST_JOINED = 4
_WORTH_A_THREAD = 500_000  # operations: about a millisecond, far more than it takes to start one
_MOST_THREADS = 4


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
    slope_places: list[int]  # among the term's variables, for each entry of the result


class _JoinedTerm(NamedTuple):
    """A term in a sum of terms, and the places of its variables and own constants in the sum's."""

    shape: _Shape
    variables: tuple[int, ...]
    constants: tuple[int, ...]


class _Curvature(NamedTuple):
    """The upper triangle of the Hessian of a sum of terms, each times its row's multiplier."""

    function: ca.Function
    places: tuple[list[int], list[int]]  # among the variables, for each entry of the result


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

    objective, gradient, constraints, jacobian = [], [], [], []
    hessian = [
        _curvatures([batches[i] for i in group], [numbers[i] for i in group], symbols)
        for group in _on_the_same_columns(batches)
    ]
    for batch, own in zip(batches, numbers, strict=True):
        values, slopes = _values_and_slopes(batch, own, symbols)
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


def _shape(batch: TermBatch) -> tuple[_Shape, Array]:
    """A batch's shape, and the constants in which its terms differ, with a row for each."""
    differs = (batch.constants != batch.constants[0]).any(axis=0)
    common = zip(batch.constants[0].tolist(), differs, strict=True)
    constants = tuple(None if own else value for value, own in common)
    shape = _Shape(batch.instructions, batch.columns.shape[1], batch.parameters.shape[1], constants)
    return shape, batch.constants[:, differs].T


def _values_and_slopes(
    batch: TermBatch, numbers: ca.MX, symbols: _Symbols
) -> tuple[_Entries, _Entries]:
    """A batch's part of the rows' values, and of their slopes."""
    count, rows, columns = len(batch.rows), batch.rows, batch.columns
    shape, constants = _shape(batch)
    functions = _functions_of(shape)
    args = [
        _gather(symbols.x, columns),
        _gather(symbols.units, columns),
        ca.reshape(numbers, -1, count),
        ca.MX(ca.DM(constants)),
    ]
    values = _Entries(_mapped(functions.value, count)(*args), rows, np.zeros_like(rows))
    sloped = columns[:, functions.slope_places]
    slopes = _Entries(
        _mapped(functions.slope, count)(*args), np.repeat(rows, sloped.shape[1]), sloped
    )
    return values, slopes


def _on_the_same_columns(batches: Sequence[TermBatch]) -> list[list[int]]:
    """The batches' positions, in groups of large ones whose terms have the same variables."""
    groups: dict[Any, list[int]] = defaultdict(list)
    for i, batch in enumerate(batches):
        large = len(batch.instructions) >= _WORTH_JOINING
        groups[(batch.columns.shape, np.sort(batch.columns).tobytes()) if large else i].append(i)
    joined = []
    for group in groups.values():
        orders = [np.argsort(np.argsort(batches[i].columns)) for i in group]
        aligned = len(group) <= _MOST_JOINED and all((order == order[0]).all() for order in orders)
        joined += [group] if aligned else [[i] for i in group]
    return joined


def _curvatures(batches: list[TermBatch], numbers: list[ca.MX], symbols: _Symbols) -> _Entries:
    """The part of the Lagrangian's Hessian from batches on the same columns.

    A machine's cost and its fill rate have most of their work in common, so they are added up
    before they are differentiated.
    """
    columns, count = batches[0].columns, len(batches[0].rows)
    distinct: dict[bytes, tuple[int, Array]] = {}  # each own constant, once, with its place
    summands = []
    for batch in batches:
        shape, constants = _shape(batch)
        places = [distinct.setdefault(c.tobytes(), (len(distinct), c))[0] for c in constants]
        variables = map(columns[0].tolist().index, batch.columns[0].tolist())
        summands.append(_JoinedTerm(shape, tuple(variables), tuple(places)))
    size = max(len(batch.instructions) for batch in batches)
    curvature = (_kept_curvature if size <= _WORTH_KEEPING else _curvature)(tuple(summands))
    values = _mapped(curvature.function, count)(
        _gather(symbols.x, columns),
        _gather(symbols.units, columns),
        ca.MX(ca.DM(np.reshape([c for _, c in distinct.values()], (-1, count)))),
        _gather(symbols.multipliers, np.column_stack([batch.rows for batch in batches])),
        *(ca.reshape(own, -1, count) for own in numbers),
    )
    first, second = (columns[:, places] for places in curvature.places)
    return _Entries(values, np.minimum(first, second), np.maximum(first, second))  # upper triangle


def _mapped(function: ca.Function, count: int) -> ca.Function:
    """The function for so many terms. A large batch is shared out between a few threads."""
    threads = min(count * function.n_instructions() // _WORTH_A_THREAD, _cores(), _MOST_THREADS)
    return function.map(count, "thread", threads) if 1 < threads <= count else function.map(count)


def _cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _gather(vector: ca.MX, index: Index) -> ca.MX:
    """A matrix with one column for each row of `index`."""
    if not index.size:
        return ca.MX(0, len(index))
    return ca.reshape(vector[index.ravel().tolist()], *index.shape[::-1])


def _functions(shape: _Shape) -> _Functions:
    x, units = ca.SX.sym("x", shape.variables), ca.SX.sym("units", shape.variables)
    numbers = ca.SX.sym("numbers", 1 + shape.parameters)
    own = ca.SX.sym("own", shape.constants.count(None))
    factor, *parameters = ca.vertsplit(numbers)
    supply = iter(ca.vertsplit(own))
    leaves = {
        "variable": ca.vertsplit(x * units),
        "parameter": parameters,
        "constant": [next(supply) if value is None else ca.SX(value) for value in shape.constants],
    }
    value = factor * run(shape.instructions, leaves, CASADI, ca.SX)
    if len(shape.instructions) <= _WORTH_MERGING:
        value = ca.cse(value)
    gradient = ca.jacobian(value, x, _mode([shape])).T
    inputs = [x, units, numbers, own]
    return _Functions(
        ca.Function("value", inputs, [ca.densify(value)]),
        ca.Function("slope", inputs, [_nonzeros(gradient)]),
        gradient.sparsity().row(),
    )


def _curvature(summands: tuple[_JoinedTerm, ...]) -> _Curvature:
    size = summands[0].shape.variables
    x, units = ca.SX.sym("x", size), ca.SX.sym("units", size)
    own = ca.SX.sym("own", len({place for summand in summands for place in summand.constants}))
    multipliers = ca.SX.sym("multipliers", len(summands))
    numbers = [ca.SX.sym("numbers", 1 + summand.shape.parameters) for summand in summands]
    values = []
    for (shape, variables, constants), its_numbers in zip(summands, numbers, strict=True):
        its_x, its_units = (_entries_of(vector, variables) for vector in (x, units))
        value = _functions_of(shape).value
        values.append(value(its_x, its_units, its_numbers, _entries_of(own, constants)))
    lagrangian = ca.dot(multipliers, ca.vertcat(*values))
    if len(values) > 1:  # a lone term has nothing to share
        lagrangian = ca.cse(lagrangian)
    mode = _mode([summand.shape for summand in summands])
    hessian = ca.triu(ca.jacobian(ca.densify(ca.jacobian(lagrangian, x, mode).T), x, mode))
    inputs = [x, units, own, multipliers, *numbers]
    function = ca.Function("curvature", inputs, [_nonzeros(hessian)])
    return _Curvature(function, hessian.sparsity().get_triplet())


# Tools solve many clones of one model.
_kept_functions = lru_cache(maxsize=32)(_functions)
_kept_curvature = lru_cache(maxsize=32)(_curvature)


def _functions_of(shape: _Shape) -> _Functions:
    return (_kept_functions if len(shape.instructions) <= _WORTH_KEEPING else _functions)(shape)


def _mode(shapes: list[_Shape]) -> dict[str, bool]:
    """In reverse mode a NaN in the unused branch of an Expr_if would spoil the derivatives."""
    branches = any(each.operation == "if" for shape in shapes for each in shape.instructions)
    return {"allow_reverse": False} if branches else {}


def _entries_of(vector: ca.SX, places: tuple[int, ...]) -> ca.SX:
    return vector[list(places)] if places else ca.SX(0, 1)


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
