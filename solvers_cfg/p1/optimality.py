"""One test of the KKT conditions (Eqs. 5-6) for every solver.

Arrays have the two decisions along their first axis, and may have many plants along a second.
"""

from collections.abc import Sequence

import numpy as np

from stlemq_model.core.algebra import Array, Expr

KKT_TOLERANCE = 1e-6


def downhill_bound(gradient: Array, lower: Array, upper: Array) -> Array:
    """The bound that each decision would run into if it kept lowering the cost."""
    return np.where(gradient > 0, lower, upper)


def kkt_residual(
    policy: Array,
    derivatives: Sequence[Expr],
    bounds: Sequence[Array],
    origin: Array,
    typical: Array,
) -> Array:
    """The share of the cost that one decision's slope promises over a natural step.

    The step is the decision's distance from its `origin`, (D, 0), and ends at the downhill bound.
    A Newton step counts where it is longer, up to the distance of a `typical` policy: near a floor,
    a slope that looks small against P - D may hold for a long way.
    """
    cost, gradient, hessian = derivatives
    slope, curvature = np.abs(gradient), np.array([hessian[0, 0], hessian[1, 1]])
    newton = slope / np.maximum(curvature, slope / (typical - origin) + 1e-300)
    room = np.abs(downhill_bound(gradient, *bounds) - policy)
    step = np.minimum(room, np.maximum(policy - origin, newton))
    return np.asarray(np.max(slope * step, axis=0) / (np.abs(cost) + 1e-300))


def multipliers(
    policy: Array, gradient: Array, hessian: Array, lower: Array, upper: Array
) -> Array:
    """The cost rate saved per unit that each bound gives way, in the order of `BOUNDS`."""
    # Near P = D the slope in P magnifies what little error is left in S, so take that out.
    curvature = np.array([hessian[0, 0], hessian[1, 1]])
    free = (lower < policy) & (policy < upper) & (curvature > 0)
    error = np.where(free, gradient, 0.0) / np.where(free, curvature, 1.0)
    gradient = gradient - hessian[0, 1] * error[::-1]
    low = np.where(policy <= lower, np.maximum(gradient, 0), 0.0)
    high = np.where(policy >= upper, np.maximum(-gradient, 0), 0.0)
    return np.array([low[0], high[0], low[1], high[1]])
