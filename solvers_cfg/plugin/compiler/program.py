"""Batches of terms as an `Nlp`: each batch is evaluated by one mapped function, then added up."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.solvers_cfg.engines.nlp import Nlp
from stlemq_model.solvers_cfg.engines.output import LOCK
from stlemq_model.solvers_cfg.engines.signals import holding_exceptions

from .batches import TermBatch
from .derivatives import Place, Shape, functions_of, has_branches
from .parsing import Index

_LARGE = 100  # instructions: smaller terms have little in common, and are quick in any form
_MOST_JOINED = 4
# Terms that are evaluated as columns: fewer are quicker one by one, and more leave the cache.
_NARROWEST, _WIDEST = 24, 256
_MOST_VARIABLES = 10  # of such a term, since each takes a pass of its own


class _Entries(NamedTuple):
    """Values, and where in a matrix each is to be added."""

    values: Expr
    rows: Index
    columns: Index


class _Contribution(NamedTuple):
    """What some batches on the same columns add to the Nlp."""

    values: list[_Entries]  # for each batch
    slopes: list[_Entries]
    curvature: _Entries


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
    for group in _on_the_same_columns(batches):
        found = _contribution([batches[i] for i in group], [numbers[i] for i in group], symbols)
        hessian.append(found.curvature)
        for values, slopes in zip(found.values, found.slopes, strict=True):
            if values.rows[0] == 0:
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


def _is_large(batch: TermBatch) -> bool:
    return len(batch.instructions) >= _LARGE


def _on_the_same_columns(batches: Sequence[TermBatch]) -> list[list[int]]:
    """The batches' positions, in groups of large ones whose terms have the same variables."""
    groups: dict[Any, list[int]] = defaultdict(list)
    for i, batch in enumerate(batches):
        columns = batch.columns.shape, np.sort(batch.columns).tobytes()
        groups[columns if _is_large(batch) else i].append(i)
    joined = []
    for group in groups.values():
        orders = [np.argsort(np.argsort(batches[i].columns)) for i in group]
        aligned = len(group) <= _MOST_JOINED and all((order == order[0]).all() for order in orders)
        joined += [group] if aligned else [[i] for i in group]
    return joined


def _contribution(
    batches: list[TermBatch], numbers: list[ca.MX], symbols: _Symbols
) -> _Contribution:
    """The terms' values and slopes, and their part of the Lagrangian's Hessian."""
    columns = batches[0].columns
    chunks = _Chunks(len(columns), _width(batches))
    shapes, constants = _shapes(batches)
    functions = functions_of(shapes, constants.shape[1], chunks.width)
    common = [chunks.gathered(vector, columns) for vector in (symbols.x, symbols.units)]
    common.append(ca.MX(ca.DM(chunks.side_by_side(constants))))
    own = [chunks.gathered(v, np.arange(v.numel()).reshape(chunks.terms, -1)) for v in numbers]

    values, slopes = [], []
    for batch, its, value, slope in zip(batches, own, *functions[:2], strict=True):
        rows, sloped = batch.rows, columns[:, slope.places[0]]
        values.append(_Entries(chunks.apply(value, *common, its), rows, np.zeros_like(rows)))
        repeated = np.repeat(rows, sloped.shape[1])
        slopes.append(_Entries(chunks.apply(slope.function, *common, its), repeated, sloped))

    multipliers = chunks.gathered(symbols.multipliers, np.column_stack([b.rows for b in batches]))
    bends = chunks.apply(functions.curvature.function, *common, multipliers, *own)
    first, second = (columns[:, places] for places in functions.curvature.places)
    upper_triangle = _Entries(bends, np.minimum(first, second), np.maximum(first, second))
    return _Contribution(values, slopes, upper_triangle)


def _shapes(batches: list[TermBatch]) -> tuple[tuple[Shape, ...], Array]:
    """Each batch's shape, and a column for each distinct constant in which the terms differ."""
    columns, shapes = batches[0].columns, []
    places: dict[bytes, int] = {}
    for batch in batches:
        differs = (batch.constants != batch.constants[0]).any(axis=0)
        constants = tuple(
            Place(places.setdefault(column.tobytes(), len(places))) if own else float(column[0])
            for column, own in zip(batch.constants.T, differs.tolist(), strict=True)
        )
        variables = tuple(map(columns[0].tolist().index, batch.columns[0].tolist()))
        shapes.append(Shape(batch.instructions, variables, constants, batch.parameters.shape[1]))
    return tuple(shapes), np.frombuffer(b"".join(places)).reshape(-1, len(columns)).T


def _width(batches: list[TermBatch]) -> int:
    """How many of these terms to evaluate at once."""
    count, variables = len(batches[0].columns), batches[0].columns.shape[1]
    if count < _NARROWEST or not 0 < variables <= _MOST_VARIABLES or not _is_large(batches[0]):
        return 1
    if any(has_branches(batch.instructions) for batch in batches):
        return 1
    return math.ceil(count / math.ceil(count / _WIDEST))


class _Chunks(NamedTuple):
    """Terms that are cut into chunks of `width`. Copies of the last term fill the last chunk."""

    terms: int
    width: int

    def side_by_side(self, by_term: Array | Index) -> Array | Index:
        """From a row for each term, the matrix that a mapped function takes."""
        total = math.ceil(self.terms / self.width) * self.width
        terms = np.minimum(np.arange(total), self.terms - 1).reshape(-1, self.width)
        return by_term[terms.T].reshape(self.width, -1)

    def gathered(self, vector: ca.MX, index: Index) -> ca.MX:
        """`side_by_side` for these entries of a vector."""
        if not index.size:
            return ca.MX(self.width, 0)
        return ca.reshape(vector[self.side_by_side(index).ravel("F").tolist()], self.width, -1)

    def apply(self, function: ca.Function, *args: ca.MX) -> ca.MX:
        """The function's results as one vector, term after term."""
        size = function.size2_out(0)
        if not size:
            return ca.MX(0, 1)
        chunk, row = np.divmod(np.arange(self.terms)[:, None], self.width)
        places = (chunk * size + np.arange(size)) * self.width + row
        results = function.map(math.ceil(self.terms / self.width))(*args)
        return ca.vec(results)[places.ravel().tolist()]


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
    stacked = ca.vertcat(*(part.values for part in parts))
    return ca.sparsity_cast(ca.densify(ca.mtimes(ca.DM.ones(adder), stacked)), pattern)
