"""The last small moves that put a solver's point on the limits that it has all but reached."""

import numpy as np

from stlemq_model.core.algebra import Array

from .optimality import ACTIVE, KKT_TOLERANCE, Lagrangian
from .problem import Problem


def onto_limits(problem: Problem, point: Array) -> Lagrangian:
    """Close the gap that an interior method leaves to a bound, and a near miss of the floor."""
    at = problem.lagrangian(point)
    for i in range(len(point)):
        at = _onto_bound(problem, at, i)
    if 0 < at.excess <= ACTIVE:
        return problem.lagrangian(toward_floor(problem, at.point, 0.0))
    return at


def toward_floor(problem: Problem, point: Array, excess: float) -> Array:
    """A step that would bring the floor's excess down to `excess` if that were linear.

    It takes no variable more than half way to a bound, nor more than half again from its origin.
    """
    value, gradient, _ = problem.excess(point)
    room = np.where(gradient > 0, point - problem.lower, problem.upper - point)
    room = np.minimum(room, point - problem.origin)
    pull = gradient * room
    shares = (excess - value) * pull / (pull @ pull + 1e-300)
    return np.asarray(point + room * shares / max(1, 2 * np.abs(shares).max()))


def _onto_bound(problem: Problem, here: Lagrangian, i: int) -> Lagrangian:
    """With variable i on its downhill bound, if that is near and no dearer; or else `here`."""
    point = here.point
    bound, slopes = here.downhill_bound[i], np.abs(here.gradient)
    gaps, gap = np.abs(here.downhill_bound - point), bound - point[i]
    is_near = slopes * gaps <= KKT_TOLERANCE * abs(here.cost)
    if not gap or not is_near[i]:
        return here
    # The other variables follow so as to stay at their best, unless they press on a bound too.
    own, pressed = np.arange(len(point)) == i, is_near & (np.diag(here.hessian) * gaps < slopes)
    followers = here.movable & ~own & ~pressed
    direction = own + here.response(followers, here.hessian[i], np.sum(here.normal * own))[0]
    if not direction @ here.hessian @ direction * abs(gap) < slopes[i]:
        return here
    moved = np.clip(np.where(own, bound, point + direction * gap), problem.lower, problem.upper)
    there = problem.lagrangian(moved)
    no_dearer = there.cost + here.multiplier * there.excess <= here.value + 1e-13 * abs(here.cost)
    return there if no_dearer and there.excess <= max(here.excess, 0) + KKT_TOLERANCE else here
