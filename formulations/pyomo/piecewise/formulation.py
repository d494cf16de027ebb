"""A table as a mixed-integer linear model.

This is the logarithmic disaggregated convex combination of Vielma, Ahmed and Nemhauser, over convex
pieces instead of simplices. The inputs and the cost are a weighted mean of vertices, and a few
binaries spell out the number of the one piece whose vertices may have weight. Its relaxation is the
convex hull of the table, so none is tighter.

Pyomo's own `Piecewise` takes one input and a continuous curve, and `contrib.piecewise` needs a
transformation and treats each simplex as a piece. Neither keeps a convex stretch whole.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from stlemq_model.core.algebra import Array, Expr

from .best_cost import Axis
from .pieces import Piece
from .table import CostTable


def can_close(axes: tuple[Axis, ...]) -> bool:
    """Whether the demand is an input that can reach 0."""
    return any(axis.path == "demand_rate" and axis.low == 0 for axis in axes)


def formulate(block: Any, table: CostTable, inputs: Mapping[str, Expr]) -> None:
    """Give the block its `cost_rate`, its `running` if it can close, and what defines them."""
    axes = table.request.axes
    pieces = [*table.pieces, _closed(axes)] if can_close(axes) else table.pieces
    piece_of = np.repeat(np.arange(len(pieces)), [len(piece.costs) for piece in pieces])
    block.weight = pyo.Var(range(len(piece_of)), bounds=(0, 1), doc="Of each vertex")
    weights = list(block.weight.values())
    block.whole = pyo.Constraint(expr=LinearExpression(weights) == 1)
    costs = np.concatenate([piece.costs for piece in pieces])
    block.cost_rate = pyo.Expression(expr=_weighted(costs, weights))

    is_running = piece_of < len(table.pieces)
    if can_close(axes):
        block.running = pyo.Var(domain=pyo.Binary, doc="1 if the machine runs, 0 if it is closed")
        block.at_running = pyo.Constraint(
            expr=_weighted(1.0 * is_running, weights) == block.running
        )

    # In a Gray code the numbers of neighbouring pieces differ in one digit.
    codes = (piece_of ^ (piece_of >> 1)) * is_running
    digits = range(int(codes.max()).bit_length())
    block.digit = pyo.Var(digits, domain=pyo.Binary, doc="Of the number of the piece in use")
    block.at_digit = pyo.Constraint(digits)
    for place in digits:
        block.at_digit[place] = _weighted((codes >> place) & 1, weights) == block.digit[place]

    block.at_input = pyo.Constraint(list(inputs))
    for path, link in inputs.items():
        values = np.concatenate([piece.inputs[path] for piece in pieces])
        scale = _middle_size(values)
        block.at_input[path] = _weighted(values / scale, weights) == link / scale


def _closed(axes: tuple[Axis, ...]) -> Piece:
    """No demand and no cost, whatever the other input is."""
    vertices = len(axes)  # one for a lone demand, or else one at each end of the other input
    inputs = {axis.path: np.array([axis.low, axis.high][:vertices]) for axis in axes}
    nothing = np.zeros(vertices)
    return Piece(inputs | {"demand_rate": nothing}, nothing, 0.0)


def _weighted(values: NDArray[Any], weights: list[Any]) -> Expr:
    terms = zip(values.tolist(), weights, strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms if term[0]])


def _middle_size(values: Array) -> float:
    """The power of 10 that centres a constraint's coefficients on 1, whatever the units."""
    decades = np.log10(np.abs(values[values != 0]))
    return float(10 ** np.round((decades.min() + decades.max()) / 2)) if len(decades) else 1.0
