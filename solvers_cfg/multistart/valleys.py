"""The valleys of the Lagrangian over each player's rate and threshold.

The cost is far flatter along P than along S. So we find the floors in S on each of a ladder of
rates, and call a floor a valley if it is no higher than its neighbours on the ladder. IPOPT does
the rest. The coordinates are log(P - D) and log S.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.solvers_cfg.engines.nlp import Numbers
from stlemq_model.solvers_cfg.plugin.compiler.parsing import Index

from .lagrangian import WORST, Lagrangian, Stakes
from .subproblems import SWITCH, Room

_FLOORS = 3  # kept on each rung
_VALLEYS = 3  # kept at each site


class Grid(NamedTuple):
    """How finely to look."""

    rates: int
    thresholds: int
    halvings: int  # of the step in S, around each floor
    shares: int


FINE, COARSE = Grid(29, 36, 5, 9), Grid(11, 14, 4, 3)


class Site(NamedTuple):
    """One player at one share, with the plan's prices times `markup`."""

    player: int
    share: float
    room: Room
    markup: float = 1.0
    switch: float = 0.0


class Valley(NamedTuple):
    """A policy to restart a player from."""

    site: Site
    rate: float
    threshold: float
    change: float  # in the Lagrangian, from where the player is
    priced: float  # the part of that which comes from the rows
    x: Array  # the player's columns of the NLP, by role


class Surface:
    """The Lagrangian's change at many sites."""

    def __init__(
        self, lagrangian: Lagrangian, stakes: Stakes, numbers: Numbers, sites: Sequence[Site]
    ) -> None:
        self._lagrangian, self.sites = lagrangian, sites
        self._players = np.array([site.player for site in sites])
        self._shares = np.array([site.share for site in sites])
        self._switches = np.array([site.switch for site in sites])
        self._markups = np.array([site.markup for site in sites])
        self.rooms = Room(*np.array([site.room for site in sites]).T)  # of arrays
        columns, translation = stakes.columns[self._players].T, stakes.translation
        self._logged = np.isin(columns, translation.logged)
        self._scales = translation.scales[columns]
        self._lower, self._upper = numbers.lbx[columns], numbers.ubx[columns]
        self._lower[SWITCH], self._upper[SWITCH] = 0, 1  # though IPOPT holds it

    def columns(self, sites: Index, log_gap: Array, log_threshold: Array) -> Array:
        """The NLP's columns by role, site and point."""
        log_gap, log_threshold = np.broadcast_arrays(log_gap, log_threshold)
        rate = self.rooms.demand[sites, None] + np.exp(log_gap)
        share = np.broadcast_to(self._shares[sites, None], rate.shape)
        switch = np.broadcast_to(self._switches[sites, None], rate.shape)
        plain = (
            np.array([rate, np.exp(log_threshold), share, switch]) * self._scales[:, sites, None]
        )
        logs = np.array([log_gap, log_threshold, share, switch])
        x = np.where(self._logged[:, sites, None], logs, plain)
        return np.clip(x, self._lower[:, sites, None], self._upper[:, sites, None])

    def __call__(
        self, sites: Index, log_gap: Array, log_threshold: Array, markup: float = 1.0
    ) -> Array:
        x = self.columns(sites, log_gap, log_threshold)
        return self._lagrangian.change(self._players[sites], x, markup * self._markups[sites])


class _Floors(NamedTuple):
    """Local minima in S, by site and rung, lowest first. Those that are missing are `WORST`."""

    log_threshold: Array
    change: Array


def find_valleys(surface: Surface, grid: Grid) -> list[list[Valley]]:
    """Each site's lowest valleys, the lowest first."""
    rooms = surface.rooms
    low, high = np.log(np.array([rooms.least_rate, rooms.most_rate]) - rooms.demand)
    rungs = 1 - np.linspace(1, 0, grid.rates) ** 2.5  # closer towards Pmax, where the cost bends
    ladder = low[:, None] + rungs * (high - low)[:, None]
    floors = _floors(surface, ladder, grid)

    site, rung, floor = np.nonzero(_lowest_of_neighbours(floors))
    if not len(site):
        return [[] for _ in surface.sites]
    start = _Floors(floors.log_threshold[site, rung, floor], floors.change[site, rung, floor])
    neighbours = np.clip(rung[:, None] + [-1, 0, 1], 0, grid.rates - 1)
    log_gap, (log_threshold, change) = _between_rungs(
        surface, site, ladder[site[:, None], neighbours], start, grid
    )
    unpriced = surface(site, log_gap[:, None], log_threshold[:, None], markup=0.0)[:, 0]
    x = surface.columns(site, log_gap[:, None], log_threshold[:, None])[..., 0].T
    found: list[list[Valley]] = [[] for _ in surface.sites]
    for i in np.lexsort((change, site)):
        where, known = surface.sites[site[i]], found[site[i]]
        rate = where.room.demand + np.exp(log_gap[i])
        valley = Valley(
            where, rate, np.exp(log_threshold[i]), change[i], change[i] - unpriced[i], x[i]
        )
        if len(known) < _VALLEYS and not any(is_near(valley, v.rate, v.threshold) for v in known):
            known.append(valley)
    return found


def is_near(valley: Valley, rate: float, threshold: float) -> bool:
    """Whether a policy is so close to a valley that both would lead IPOPT to one place."""
    room = valley.site.room
    gaps = sorted([valley.rate - room.demand, rate - room.demand])
    span = room.most_rate - room.demand
    if gaps[1] < 1e-3 * span and max(valley.threshold, threshold) < 1e-6 * room.most_threshold:
        return True  # the machine never rests, and holds no stock
    close_rates = gaps[1] - gaps[0] < 0.02 * span + 0.1 * gaps[0]
    return bool(close_rates and abs(np.log(valley.threshold / threshold)) < 0.2)


def _floors(surface: Surface, ladder: Array, grid: Grid) -> _Floors:
    low, high = np.log([surface.rooms.least_threshold, surface.rooms.most_threshold])
    fractions = 1 - np.linspace(1, 0, grid.thresholds) ** 1.3  # most of the range is all but 0
    levels = low[:, None] + fractions * (high - low)[:, None]
    everywhere = np.repeat(ladder, grid.thresholds, axis=1), np.tile(levels, grid.rates)
    change = surface(np.arange(len(ladder)), *everywhere).reshape(*ladder.shape, -1)

    dips = np.where(_dips(change), change, WORST)
    lowest = np.argsort(dips, axis=2, kind="stable")[..., :_FLOORS]
    site, rung, floor = np.nonzero(np.take_along_axis(dips, lowest, axis=2) < WORST)
    level = lowest[site, rung, floor]
    step = levels[site, np.maximum(level, 1)] - levels[site, np.maximum(level, 1) - 1]
    start = levels[site, level], change[site, rung, level]
    found = _Floors(np.zeros(lowest.shape), np.full(lowest.shape, WORST))
    refined = _refine(surface, site, ladder[site, rung], _Floors(*start), step, grid)
    for whole, part in zip(found, refined, strict=True):
        whole[site, rung, floor] = part
    return found


def _refine(
    surface: Surface, site: Index, log_gap: Array, start: _Floors, step: Array, grid: Grid
) -> _Floors:
    """Close in on each floor by halving the step, and end with a parabola's vertex."""
    low, high = np.log([surface.rooms.least_threshold, surface.rooms.most_threshold])[:, site, None]
    each = np.arange(len(site))

    def best_of(known: _Floors, trials: Array) -> tuple[_Floors, Array]:
        trials = np.clip(trials, low, high)
        changes = surface(site, log_gap[:, None], trials)
        places = np.column_stack([known.log_threshold, trials])
        values = np.column_stack([known.change, changes])
        best = values.argmin(axis=1)
        return _Floors(places[each, best], values[each, best]), changes

    best = centre = start
    sides = np.zeros((len(site), 2))
    for _ in range(grid.halvings):
        centre, step = best, step / 2
        best, sides = best_of(centre, centre.log_threshold[:, None] + np.outer(step, [-1, 1]))
    below, above = sides.T
    with np.errstate(all="ignore"):
        shift = (below - above) / (2 * (below + above - 2 * centre.change))
    vertex = centre.log_threshold + step * np.clip(np.nan_to_num(shift), -2, 2)
    return best_of(best, vertex[:, None])[0]


def _between_rungs(
    surface: Surface, site: Index, rungs: Array, best: _Floors, grid: Grid
) -> tuple[Array, _Floors]:
    """Close in on each valley's rate, from its own rung and the two beside it."""
    below, log_gap, above = rungs.T
    both, steps = np.tile(site, 2), np.array([below - log_gap, above - log_gap])
    for _ in range(2):
        steps = steps / 2
        trials = np.clip(log_gap + steps, below, above).ravel()
        start = _Floors(np.tile(best.log_threshold, 2), np.zeros(len(both)))
        start = start._replace(
            change=surface(both, trials[:, None], start.log_threshold[:, None])[:, 0]
        )
        found = _refine(surface, both, trials, start, 0.3 + 2 * np.abs(steps).ravel(), grid)
        for side in np.split(np.arange(len(both)), 2):
            lower = found.change[side] < best.change
            log_gap = np.where(lower, trials[side], log_gap)
            best = _Floors(
                *(np.where(lower, new[side], old) for new, old in zip(found, best, strict=True))
            )
    return log_gap, best


def _dips(values: Array) -> Index:
    """Where the values have a local minimum along the last axis; the first of equals."""
    dips = np.ones(values.shape, dtype=bool)
    dips[..., 1:] = values[..., 1:] < values[..., :-1]
    dips[..., :-1] &= values[..., :-1] <= values[..., 1:]
    return dips


def _lowest_of_neighbours(floors: _Floors) -> Index:
    """The floors that are no higher than the nearest floor on the rung above and on that below."""
    exists = floors.change < WORST
    lowest = exists.copy()
    for own, other in ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[:, :-1], np.s_[:, 1:])):
        distance = np.abs(
            floors.log_threshold[own][..., None] - floors.log_threshold[other][..., None, :]
        )
        nearest = np.where(exists[other][..., None, :], distance, np.inf).argmin(axis=-1)
        lowest[own] &= floors.change[own] <= np.take_along_axis(floors.change[other], nearest, -1)
    return lowest
