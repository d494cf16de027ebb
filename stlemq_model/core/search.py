"""A search of the box for every local minimum, for many plants of one structure at once.

P1 is not convex, and its cost is far flatter along P than along S. So the search first finds the
valley floors in S on each of a ladder of rates, then follows each floor's low points downhill with
Newton steps. It works in x = log(P - D) and y = log S. It is a search, not a proof.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .algebra import Array, Expr
from .box import Box, box_of
from .cycle import backlog_unit
from .evaluation import cost_rate
from .integration.rules import FixedRule, fixed_rule
from .parameters import Parameters, Structure, life_unit, stack, structure_of
from .plant import Plant
from .results import Record

Index = NDArray[Any]
_ROWS = 1 - np.linspace(1, 0, 17) ** 1.7  # closer towards Pmax, where the cost bends most
_COLUMNS = np.linspace(0, 1, 17)
_STENCIL = np.array([[0, 1, -1, 0, 0, 1, -1], [0, 0, 0, 1, -1, 1, -1]], dtype=float)
_BATCH = 12_000  # points costed at once: enough to hide Python, few enough to stay in cache


@dataclass(frozen=True, slots=True)
class Minimum(Record):
    """A local minimum of the cost rate."""

    rate: float
    threshold: float
    cost_rate: float


class _Surface:
    """The cost over (x, y) for each of many plants."""

    def __init__(self, rule: FixedRule, p: Parameters, box: Box) -> None:
        self.rule, self.p = rule, p
        # A parameter that all plants share stays a scalar, which spares most array operations.
        self.columns = [c[0] if c.min() == c.max() else c for c in p]
        self.low = np.log([box.min_rate - p.demand_rate, box.min_threshold])
        self.high = np.log([box.max_rate - p.demand_rate, box.max_threshold])

    def __call__(self, plant: Index, x: Array, y: Array) -> Array:
        """The last axis of x and y runs along `plant`."""
        cost = np.empty(np.broadcast_shapes(x.shape, y.shape))
        step = max(1, _BATCH * len(plant) // cost.size)
        for i in range(0, len(plant), step):
            part = slice(i, i + step)
            p = Parameters(*(c[plant[part]] if c.ndim else c for c in self.columns))
            rate, threshold = p.demand_rate + np.exp(x[..., part]), np.exp(y[..., part])
            cost[..., part] = cost_rate(self.rule, p, rate, threshold)
        cost[~np.isfinite(cost)] = 1e300
        return cost


def natural_thresholds(rule: FixedRule, p: Parameters, rate: Expr) -> tuple[Array, Array]:
    """A low and a high guess at the best S: with no failure, and with one in every cycle."""
    D, (mean, mean_square) = p.demand_rate, rule.repair_moments
    outage, life = D * p.repair_unit * mean, (rate - D) * life_unit(p, rate)
    backlog = backlog_unit(p, p.max_rate / (p.max_rate - D)) * mean_square
    certain = p.setup + p.maintenance
    worst = certain + p.resumption + p.repair * p.repair_unit * mean + p.shortage * backlog
    with np.errstate(all="ignore"):  # a zero cost gives 0, inf or NaN, which the limits replace
        low = np.fmin(np.sqrt(np.divide(2 * certain * D * (1 - D / rate), p.holding)), life)
        high = np.fmin(np.sqrt(np.divide(2 * worst * D, p.holding)), 1e6 * np.maximum(outage, life))
    high = np.minimum(np.maximum(high, outage), p.max_threshold)
    return np.clip(low, 1e-6 * np.minimum(high, life), high), high


def typical_policy(rule: FixedRule, p: Parameters, box: Box) -> tuple[Array, Array]:
    """A plausible policy: the middle of the box, unless its limits are far out of scale."""
    rate = np.minimum((box.min_rate + box.max_rate) / 2, box.min_rate + 10 * p.demand_rate)
    high = np.maximum(natural_thresholds(rule, p, rate)[1], 2 * box.min_threshold)
    return rate, np.minimum((box.min_threshold + box.max_threshold) / 2, high)


def search(rule: FixedRule, p: Parameters, box: Box) -> list[list[Minimum]]:
    """Each plant's local minima, best first. `p` and `box` hold an array entry for each plant."""
    surface = _Surface(rule, p, box)
    with np.errstate(all="ignore"):
        plant, point = _seeds(surface)
        point, cost, converged = _descend(surface, plant, point)
    # Land on a bound exactly, not on the exponential of its log.
    policy = np.exp(point) + np.array([[1.0], [0.0]]) * p.demand_rate[plant]
    for edge, values in ((surface.low, box[::2]), (surface.high, box[1::2])):
        policy = np.where(point == edge[:, plant], np.array(values)[:, plant], policy)
    order = np.lexsort((cost, plant))
    found: list[list[Minimum]] = [[] for _ in p.demand_rate]
    seen: list[tuple[float, float, float]] = []
    rows = np.vstack([point, policy, cost, converged])[:, order].T.tolist()
    for i, (x, y, rate, threshold, value, done) in zip(plant[order].tolist(), rows, strict=True):
        if not found[i]:
            seen = []
        elif not done or any(
            abs(value - c) <= 1e-10 * abs(c) or abs(x - a) + abs(y - b) < 0.02 for a, b, c in seen
        ):
            continue
        seen.append((x, y, value))
        found[i].append(Minimum(rate, threshold, value))
    return found


def _seeds(surface: _Surface) -> tuple[Index, Array]:
    """Points from which to descend, and the plant of each."""
    p, (x_low, y_low), (x_high, y_high) = surface.p, surface.low, surface.high
    plants = np.arange(len(x_low))
    x = x_low + _ROWS[:, None] * (x_high - x_low)  # row, plant
    x[-1] = x_high
    rate = p.demand_rate + np.exp(x)
    low, high = np.log(natural_thresholds(surface.rule, p, rate))
    low, high = np.clip(low - 2, y_low, y_high), np.clip(high + 1.5, y_low, y_high)
    # Failures set in over a narrow range of S, which may hold a narrow valley.
    onset = x + np.log(life_unit(p, rate)) + surface.rule.onset[:, None, None]
    y = np.concatenate([low + _COLUMNS[:, None, None] * (high - low), onset])  # column, row, plant
    y = _clip(np.sort(y, axis=0), y_low, y_high)
    cost = surface(plants, x, y)

    column, row, plant = np.nonzero(_dips(cost))
    around = np.clip(column + np.array([[-1], [0], [1]]), 0, len(y) - 1)
    seed_x, samples = x[row, plant], (y[around, row, plant], cost[around, row, plant])
    seed_y, value = _floor(surface, plant, seed_x, *samples)
    rising = surface(plant, seed_x + 1e-3, seed_y) > value

    # Follow the valleys of least S, of most S and of least cost across the rows. Start wherever
    # the next row downhill is no lower: a minimum lies on the way.
    slot, chosen = row * len(plants) + plant, np.zeros(len(plant), dtype=bool)
    for preference in (-column, column, -value):
        order = np.lexsort((preference, slot))
        pick = order[np.append(np.diff(slot[order]) > 0, True)].reshape(x.shape)
        floor = np.pad(value[pick], ((1, 1), (0, 0)), constant_values=np.inf)
        downhill = np.where(rising[pick], floor[:-2], floor[2:])
        chosen[pick[(downhill > value[pick]) | _dips(value[pick])]] = True
    return plant[chosen], np.array([seed_x, _clip(seed_y, y_low[plant], y_high[plant])])[:, chosen]


def _clip(value: Array, low: Array, high: Array) -> Array:
    """Clip, and close any gap to a bound that is only rounding."""
    return np.where(value < low + 1e-12, low, np.where(value > high - 1e-12, high, value))


def _dips(cost: Array) -> Index:
    """Where the cost has a local minimum along the first axis; the first of equals."""
    dips = np.ones(cost.shape, dtype=bool)
    dips[1:] = cost[1:] < cost[:-1]
    dips[:-1] &= cost[:-1] <= cost[1:]
    return dips


def _floor(surface: _Surface, plant: Index, x: Array, y: Array, cost: Array) -> tuple[Array, Array]:
    """The least cost in y near each dip, from its three samples, by successive parabolas."""
    low, high = surface.low[1, plant], surface.high[1, plant]
    (a, b, c), (fa, fb, fc) = y, cost
    for _ in range(5):
        left, right = (b - a) * (fb - fc), (b - c) * (fb - fa)
        vertex = b - ((b - a) * left - (b - c) * right) / (2 * (left - right))
        inward = np.where(c - b > b - a, b + 0.2 * (c - b), b - 0.2 * (b - a))
        # At an end of the samples, look outwards while the box allows.
        outward = np.clip(np.where(a == b, b - 2 * (c - b), b + 2 * (b - a)), low, high)
        trial = np.where((a < vertex) & (vertex < c) & (vertex != b), vertex, inward)
        trial = np.where(((a == b) | (b == c)) & (outward != b), outward, trial)
        f = surface(plant, x, trial)
        better, below = f < fb, trial < b
        lost, f_lost = np.where(better, b, trial), np.where(better, fb, f)
        b, fb = np.where(better, trial, b), np.where(better, f, fb)
        to_left = better != below
        a, fa = np.where(to_left, lost, np.minimum(a, b)), np.where(to_left, f_lost, fa)
        c, fc = np.where(to_left, np.maximum(c, b), lost), np.where(to_left, fc, f_lost)
    return b, fb


def _descend(surface: _Surface, plant: Index, point: Array) -> tuple[Array, Array, Index]:
    """Newton's method in a trust region, with differences for derivatives."""
    low, high = surface.low[:, plant], surface.high[:, plant]
    trial, point = point.copy(), point.copy()
    cost, radius = np.full(len(plant), np.inf), np.ones(len(plant))
    slopes, gain = np.zeros((5, len(plant))), np.zeros(len(plant))
    live = np.arange(len(plant))
    for _ in range(80):
        h = np.clip(radius[live], 1e-5, 1e-3)
        x, y = trial[:, None, live] + _STENCIL[:, :, None] * h
        f, east, west, north, south, up, down = surface(plant[live], x, y)
        xx, yy = east + west - 2 * f, north + south - 2 * f
        xy = (up + down - 2 * f - xx - yy) / 2
        fresh = np.array([(east - west) * h / 2, (north - south) * h / 2, xx, xy, yy]) / h**2
        moved, better = np.abs(trial - point)[:, live].max(axis=0), f <= cost[live]
        radius[live] = np.where(better, np.clip(2 * moved, radius[live], 8), moved / 4)
        took = live[better]
        point[:, took], cost[took], slopes[:, took] = trial[:, took], f[better], fresh[:, better]
        at = point[:, live]
        trial[:, live], gain[live] = _step(
            at, slopes[:, live], low[:, live], high[:, live], radius[live]
        )
        live = live[(gain[live] > 1e-14 * np.abs(cost[live])) & (radius[live] > 1e-7)]
        if not len(live):
            break
    converged = gain <= 1e-11 * np.abs(cost)
    # The last short step gains less than rounding can show, but it sharpens the policy.
    last = converged & (np.abs(trial - point).max(axis=0) < 1e-3)
    return np.where(last, trial, point), cost, converged


def _step(at: Array, slopes: Array, low: Array, high: Array, radius: Array) -> tuple[Array, Array]:
    """The next point, and about how much cost is left to gain."""
    (x, y), (gx, gy, xx, xy, yy) = at, slopes
    free = ~(((y <= low[1]) & (gy >= 0)) | ((y >= high[1]) & (gy <= 0)))
    gy, xy, yy = gy * free, xy * free, np.abs(yy) + np.abs(gy) / 8 + 1e-300
    along = gx - xy * gy / yy  # the slope along the valley floor
    full = np.clip(-along / (np.abs(xx - xy * xy / yy) + 1e-300), low[0] - x, high[0] - x)
    dx = np.clip(full, -radius, radius)
    dy = -(gy + xy * dx) / yy
    shrink = np.minimum(1, radius / (np.abs(dy) + 1e-300))
    moved = _clip(at + shrink * np.array([dx, dy]), low, high)
    return moved, np.abs(along * np.clip(full, -1, 1)) + gy * gy / yy


def search_plant(plant: Plant, box: Box) -> list[Minimum]:
    """One plant's local minima within a box, best first."""
    arrays = Box(*np.array(box, dtype=float)[:, None])
    return search(fixed_rule(structure_of(plant)), stack([plant]), arrays)[0]


def batches(structures: Mapping[int, Structure], size: int = 1000) -> Iterator[list[int]]:
    """Positions of plants that can be searched together. `size` bounds the memory."""
    groups = defaultdict(list)
    for i, structure in structures.items():
        groups[structure].append(i)
    for members in groups.values():
        yield from (members[i : i + size] for i in range(0, len(members), size))


def best_policies(plants: Sequence[Plant], limits: Array | None = None) -> list[Minimum]:
    """Each plant's best policy. `limits` has a row like `Box` for each, NaN for no limit."""
    best: dict[int, Minimum] = {}
    structures = dict(enumerate(map(structure_of, plants)))
    for batch in batches(structures):
        p = stack([plants[i] for i in batch])
        box = np.array(box_of(p))
        if limits is not None:
            narrower = np.clip(limits[batch].T, box[[0, 0, 2, 2]], box[[1, 1, 3, 3]])
            box = np.where(np.isnan(narrower), box, narrower)
        found = search(fixed_rule(structures[batch[0]]), p, Box(*box))
        best |= {i: minima[0] for i, minima in zip(batch, found, strict=True)}
    return [best[i] for i in range(len(plants))]
