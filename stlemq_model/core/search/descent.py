"""Newton's method in a trust region, from many starts at once, with differences for derivatives.

Under a constraint it is sequential quadratic programming. Where no step in the trust region can
meet the constraint, it lowers the excess instead, so it ends as near to feasible as it can get.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .coordinates import Coordinates, clip
from .objective import FEASIBLE, Index, Objective
from .quadratic import Halfspace, Quadratic, least_in_box

_WIDEST = 8.0  # of the trust region


class Ends(NamedTuple):
    """Where each descent ended."""

    point: Array
    cost: Array
    excess: Array
    converged: Index


class _Models(NamedTuple):
    """The cost and the excess around many points. Without a constraint the excess is None."""

    cost: Quadratic
    excess: Quadratic | None

    def select(self, which: Index) -> "_Models":
        return _Models(self.cost.select(which), self.excess and self.excess.select(which))

    def where(self, mask: Index, otherwise: "_Models") -> "_Models":
        excess = self.excess and otherwise.excess and self.excess.where(mask, otherwise.excess)
        return _Models(self.cost.where(mask, otherwise.cost), excess)

    @property
    def violation(self) -> Array:
        return np.maximum(self.excess.value, 0) if self.excess else np.zeros_like(self.cost.value)


_Modeller = Callable[[Index, Array, Array], _Models]  # of some descents, their points and a spacing


class _Proposal(NamedTuple):
    """The next step from each point, and how to judge it."""

    step: Array
    gain: Array  # that it promises, as a share of the cost
    multiplier: Array  # of the constraint
    restoring: Index  # whether it lowers the excess, whatever the cost

    def select(self, which: Index) -> "_Proposal":
        return _Proposal(*(part[..., which] for part in self))

    def improves(self, before: _Models, after: _Models) -> Index:
        saving = before.cost.value - after.cost.value
        if not (before.excess and after.excess):
            return saving >= 0
        worse = after.violation - before.violation
        pays = (saving >= 2 * self.multiplier * worse) & (worse < 0.1)
        # That penalty refuses good steps along a curved constraint (the Maratos effect), so near
        # the constraint a fall in the Lagrangian counts too.
        near = np.maximum(np.abs(before.excess.value), np.abs(after.excess.value)) < 1e-2
        pays |= near & (saving > self.multiplier * (after.excess.value - before.excess.value))
        return np.where(self.restoring, worse < 0, pays)


def descend(objective: Objective, problem: Index, coordinates: Coordinates, steps: int) -> Ends:
    """Follow each start of `coordinates` down to a local minimum of its problem."""

    def models_at(which: Index, point: Array, spacing: Array) -> _Models:
        stencil = _stencil(len(point))
        policy = coordinates.policy(which, stencil.around(point, spacing))
        cost, excess = objective.finite_values(problem[which], policy, coarse=False)
        limit = stencil.model(excess, spacing) if objective.constrained else None
        return _Models(stencil.model(cost, spacing), limit)

    count, point = len(problem), coordinates.start
    ends = Ends(point.copy(), np.zeros(count), np.zeros(count), np.zeros(count, dtype=bool))
    live, radius, multiplier = np.arange(count), np.ones(count), np.zeros(count)
    models = models_at(live, point, np.full(count, 1e-3))
    for remaining in reversed(range(steps)):
        low, high = coordinates.low[:, live], coordinates.high[:, live]
        room = np.maximum(low - point, -radius), np.minimum(high - point, radius)
        proposal = _propose(models, *room, multiplier)
        trial, length = clip(point + proposal.step, low, high), np.abs(proposal.step).max(axis=0)
        converged = proposal.gain <= 1e-11
        # The last short step gains less than rounding can show, but it sharpens the policy.
        ends.point[:, live] = np.where(converged & (length < 1e-3), trial, point)
        ends.cost[live], ends.excess[live] = models.cost.value, models.violation
        ends.converged[live] = converged
        mending = (models.violation > FEASIBLE) & ~proposal.restoring
        going = ((proposal.gain > 1e-14) | mending) & (radius > 1e-7)
        if not (remaining and going.any()):
            break

        live, radius, length = live[going], radius[going], length[going]
        point, trial = point[:, going], trial[:, going]
        models, proposal = models.select(going), proposal.select(going)
        fresh = models_at(live, trial, np.clip(radius, 1e-5, 1e-3))
        better = proposal.improves(models, fresh)
        multiplier = np.maximum(proposal.multiplier, np.where(better, 0, multiplier[going]))
        point, models = np.where(better, trial, point), fresh.where(better, models)
        radius = np.where(better, np.clip(2 * length, radius, _WIDEST), length / 4)
    return _back_within(models_at, coordinates, ends) if objective.constrained else ends


def _back_within(models_at: _Modeller, coordinates: Coordinates, ends: Ends) -> Ends:
    """A descent that ran out of steps may be just outside the constraint. Move it back in."""
    (stray,) = np.nonzero((ends.excess > FEASIBLE) & ~ends.converged)
    point = ends.point[:, stray]
    for _ in range(4):
        if not len(stray):
            break
        cost, excess = models_at(stray, point, np.full(len(stray), 1e-4))
        assert excess
        done = excess.value <= FEASIBLE
        ends.point[:, stray[done]], ends.cost[stray[done]] = point[:, done], cost.value[done]
        ends.excess[stray[done]] = 0
        low, high = coordinates.low[:, stray], coordinates.high[:, stray]
        distance = Quadratic(cost.value, np.zeros_like(point), np.eye(len(point))[:, :, None])
        inside = Halfspace(1.1 * excess.value, excess.gradient)
        step, _ = least_in_box(distance, low - point, high - point, inside)
        stray, point = stray[~done], (point + step)[:, ~done]
    return ends


def _propose(models: _Models, low: Array, high: Array, multiplier: Array) -> _Proposal:
    """The best step between `low` and `high` by the models. `multiplier` is the last estimate."""
    cost, excess = models
    size = np.abs(cost.value) + 1e-300
    if not excess:
        step, zeros = least_in_box(cost, low, high)
        return _Proposal(step, -cost.change(step) / size, multiplier=zeros, restoring=zeros > 0)
    # The excess may be concave across the constraint, which would lure steps far away from it. A
    # square term, as in an augmented Lagrangian, makes up for that and changes nothing along it.
    normal, weight = excess.gradient, 2 * multiplier
    lagrangian = Quadratic(
        cost.value,
        cost.gradient + weight * models.violation * normal,
        cost.hessian + multiplier * excess.hessian + weight * normal * normal[:, None],
    )
    step, multiplier = least_in_box(lagrangian, low, high, Halfspace(*excess[:2]))
    gain = (2 * multiplier * models.violation - lagrangian.change(step)) / size
    if multiplier.any():  # allow for the constraint's curvature along the step, and solve again
        bend = excess.change(step) - (excess.gradient * step).sum(axis=0)
        limit = Halfspace(excess.value + bend, excess.gradient)
        corrected, _ = least_in_box(lagrangian, low, high, limit)
        is_slight = np.abs(corrected - step).max(axis=0) < np.abs(step).max(axis=0)
        step = np.where(is_slight, corrected, step)
    steepest = np.minimum(excess.gradient * low, excess.gradient * high).sum(axis=0)
    restoring = (excess.value > FEASIBLE) & (excess.value + steepest >= 0)
    if restoring.any():
        back, _ = least_in_box(excess, low, high)
        step = np.where(restoring, back, step)
        gain = np.where(restoring, -excess.change(back), gain)
    return _Proposal(step, gain, multiplier, restoring)


class _Stencil(NamedTuple):
    """Offsets from a point, itself first, and the weights that turn samples into derivatives."""

    offsets: Array
    gradient: Array
    hessian: Array

    def around(self, point: Array, spacing: Array) -> Array:
        return point[:, None] + self.offsets[:, :, None] * spacing

    def model(self, samples: Array, spacing: Array) -> Quadratic:
        """By central differences."""
        rises = samples - samples[0]
        slopes, bends = self.gradient @ rises, self.hessian @ rises
        return Quadratic(samples[0], slopes / spacing, bends / spacing**2)


@cache
def _stencil(size: int) -> _Stencil:
    """A centre, and a step each way along every axis and along the diagonal of every two."""
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    directions = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    offsets = np.concatenate([np.zeros((1, size)), directions, -directions])
    centre, *sides = np.eye(len(offsets))
    ahead, behind = np.split(np.array(sides), 2)
    bends = ahead + behind - 2 * centre
    hessian = axes[:, :, None] * bends[:size]
    for k, (i, j) in enumerate(pairs, start=size):
        hessian[i, j] = hessian[j, i] = (bends[k] - bends[i] - bends[j]) / 2
    # No cost is defined below a safety stock of 0, so the centre lies one step above the point.
    shift = np.array([0, 0, 1.0])[:size]
    gradient = (ahead - behind)[:size] / 2 - np.einsum("ijk,j->ik", hessian, shift)
    order = np.argsort((offsets + shift).any(axis=1), kind="stable")
    return _Stencil((offsets + shift)[order].T, gradient[:, order], hessian[:, :, order])
