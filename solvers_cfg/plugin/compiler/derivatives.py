"""Terms on the same variables as CasADi functions: their values, slopes and joint curvature.

A function serves `width` terms at once, and each of its inputs and outputs has a row for each. At a
width of 1 it works on scalars (SX). At a greater one every operation works on a column (MX), which
is several times as fast, since CasADi then decodes an instruction once for all the terms.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import casadi as ca

from stlemq_model.core.algebra import Expr

from .instructions import Instructions, casadi_operations, run

_WORTH_KEEPING = 20_000  # instructions: larger functions should not outlive their model
_HIGHEST_POWER = 100  # that is worked out by products


class Place(NamedTuple):
    """Where a constant stands among those in which the terms differ."""

    column: int


class Shape(NamedTuple):
    """All that a term's functions depend on. Variables and constants are those of its group."""

    instructions: Instructions
    variables: tuple[int, ...]  # the place of each
    constants: tuple[float | Place, ...]  # a float is the same in every term
    parameters: int


class Sparse(NamedTuple):
    """A function, and the variables to which each column of its result belongs."""

    function: ca.Function
    places: tuple[list[int], ...]


class Functions(NamedTuple):
    """Functions of (x, the units of x, the constants), and then of the numbers of a term.

    Those are its factor and its parameters. The curvature takes each term's multiplier and numbers.
    """

    values: list[ca.Function]
    slopes: list[Sparse]
    curvature: Sparse  # the upper triangle of the Hessian of the terms' weighted sum


def has_branches(instructions: Instructions) -> bool:
    return any(each.operation == "if" for each in instructions)


def functions_of(shapes: tuple[Shape, ...], constants: int, width: int) -> Functions:
    """`constants` is the number of those that differ from term to term."""
    small = max(len(shape.instructions) for shape in shapes) <= _WORTH_KEEPING
    return (_kept if small else _differentiated)(shapes, constants, width)


def _differentiated(shapes: tuple[Shape, ...], constants: int, width: int) -> Functions:
    kind = ca.SX if width == 1 else ca.MX
    size = len(shapes[0].variables)
    x = [kind.sym("x", width) for _ in range(size)]
    units, own = kind.sym("units", width, size), kind.sym("own", width, constants)
    numbers = [kind.sym("numbers", width, 1 + shape.parameters) for shape in shapes]
    multipliers = kind.sym("multipliers", width, len(shapes))
    common = [_as_matrix(x, kind, width), units, own]

    variables = [column * units[:, i] for i, column in enumerate(x)]
    values = _values(shapes, variables, ca.horzsplit(own), numbers, kind)
    # In reverse mode a NaN in the unused branch of an Expr_if would spoil the derivatives.
    reverse = not any(has_branches(shape.instructions) for shape in shapes)
    derive = partial(_on_scalars, reverse=reverse) if width == 1 else _on_columns

    def sparse(name: str, inputs: list[Expr], entries: dict[Any, Expr], order: int) -> Sparse:
        result = _as_matrix(list(entries.values()), kind, width)
        places = tuple([place[k] for place in entries] for k in range(order))
        return Sparse(ca.Function(name, common + inputs, [result]), places)

    lagrangian = sum(multipliers[:, i] * value for i, value in enumerate(values))
    pairs = list(zip(values, numbers, strict=True))
    return Functions(
        [ca.Function("value", [*common, its], [ca.densify(value)]) for value, its in pairs],
        [sparse("slope", [its], derive(value, x, 1), 1) for value, its in pairs],
        sparse("curvature", [multipliers, *numbers], derive(lagrangian, x, 2), 2),
    )


_kept = lru_cache(maxsize=32)(_differentiated)  # tools solve many clones of one model


def _as_matrix(columns: list[Expr], kind: Any, width: int) -> Expr:
    return ca.densify(ca.horzcat(*columns)) if columns else kind(width, 0)


def _values(
    shapes: Sequence[Shape], variables: list[Expr], own: list[Expr], numbers: list[Expr], kind: Any
) -> list[Expr]:
    """The terms. What they have in common, as a machine's cost and fill rate do, is built once."""
    number = cache(kind)
    operations = {name: _once(each) for name, each in casadi_operations(kind).items()}
    product, any_power = operations["product"], operations["power"]

    def power(base: Expr, exponent: Expr) -> Expr:
        n = float(exponent) if exponent.is_constant() else 0.0
        if not (n.is_integer() and 1 <= n <= _HIGHEST_POWER):
            return any_power(base, exponent)
        if n % 2:
            return base if n == 1 else product(base, power(base, number(n - 1)))
        root = power(base, number(n / 2))
        return product(root, root)

    values = []
    for shape, its_numbers in zip(shapes, numbers, strict=True):
        factor, *parameters = ca.horzsplit(its_numbers)
        leaves = {
            "variable": [variables[place] for place in shape.variables],
            "parameter": parameters,
            "constant": [
                own[c.column] if isinstance(c, Place) else number(c) for c in shape.constants
            ],
        }
        term = run(shape.instructions, leaves, operations | {"power": power}, number)
        values.append(factor * term)
    return values


def _once(operation: Callable[..., Expr]) -> Callable[..., Expr]:
    """The operation, which now gives the very same result for the very same arguments."""
    known: dict[tuple[int, ...], tuple[Expr, Any]] = {}  # the arguments are kept for their ids

    def remembered(*args: Expr) -> Expr:
        key = tuple(map(id, args))
        if key not in known:
            known[key] = operation(*args), args
        return known[key][0]

    return remembered


def _on_scalars(value: Expr, x: list[Expr], order: int, reverse: bool) -> dict[Any, Expr]:
    """The first or second derivatives that are not always 0, by the places of their variables."""
    vector, mode = ca.vertcat(ca.SX(0, 1), *x), {"allow_reverse": reverse}
    matrix = ca.jacobian(value, vector, mode).T
    if order == 2:
        matrix = ca.triu(ca.jacobian(ca.densify(matrix), vector, mode))
    places = zip(*matrix.sparsity().get_triplet(), strict=True)
    return dict(zip(places, matrix.nonzeros(), strict=True))


def _on_columns(value: Expr, x: list[Expr], order: int) -> dict[Any, Expr]:
    """Likewise, for terms without branches.

    No row depends on another, so a seed of ones differentiates each on its own.
    """
    ones, zeros = ca.MX.ones(value.shape), ca.MX(*value.shape)
    (slopes,) = ca.reverse([value], x, [[ones]])
    entries = {(i, 0): slope for i, slope in enumerate(slopes)}
    if order == 2:
        directions = [[ones if i == j else zeros for i in range(len(x))] for j in range(len(x))]
        columns = enumerate(ca.forward(slopes, x, directions))
        entries = {(i, j): column[i] for j, column in columns for i in range(j + 1)}
    return {place: entry for place, entry in entries.items() if not entry.is_zero()}
