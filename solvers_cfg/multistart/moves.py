"""The restarts worth trying from one solution, the most promising first."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome

from .lagrangian import Lagrangian, Stakes
from .subproblems import ABSENT, RATE, SHARE, SWITCH, THRESHOLD, Plan, Player
from .valleys import FINE, Grid, Site, Surface, Valley, find_valleys, is_near

Move = tuple[Valley, ...]  # of different players

_MARKUPS = (0.4, 2.5)  # a large move shifts the prices, and other prices have other valleys
_MOST_COMBINED = 12  # players, or valleys, that are tried two at a time


class Survey:
    """What the players could do at the prices of one solution."""

    def __init__(
        self,
        players: Sequence[Player],
        stakes: Stakes,
        numbers: Numbers,
        outcome: Outcome,
        grid: Grid,
    ) -> None:
        self._players, self._stakes, self._numbers, self._grid = players, stakes, numbers, grid
        self._lagrangian = Lagrangian(stakes, numbers, outcome)
        self._plan = Plan(stakes.translation, stakes.translation.point(numbers, outcome).values)
        self.sites = 0  # looked at so far
        self._noise = 1e-7 * max(abs(outcome.f) / len(players), 1.0)
        self._ranges = {
            i: self._plan.share_range(player)
            for i, player in enumerate(players)
            if player.columns[SHARE] != ABSENT
        }

    def moves(self, chosen: Sequence[int]) -> Iterator[Move]:
        """Moves of the `chosen` players. Later ones are worked out only if they are asked for."""
        policies = self._other_policies(chosen, [1.0])
        singles = _by_change(policies + self._other_shares(chosen))
        yield from self._in_bulk(singles)
        # A better plan has a lower Lagrangian, so no move can cost more than all others gain.
        # That holds if the players are tied only by sums, so a small plan tries the rest too.
        hope = -_total_change(self._gainers(singles))
        thorough = self._grid is FINE
        yield from ((valley,) for valley in singles if thorough or valley.change < hope)
        yield from (m for m in self._exchanges(singles) if thorough or _total_change(m) < hope)
        yield from (move for move in _pairs(singles) if _total_change(move) < hope)
        if not thorough:
            return
        tried = list(policies)
        for valley in _by_change(self._other_policies(chosen, _MARKUPS)):
            same_player = (v for v in tried if v.site.player == valley.site.player)
            if not any(is_near(valley, v.rate, v.threshold) for v in same_player):
                tried.append(valley)
                yield (valley,)

    def is_idle(self, valley: Valley) -> bool:
        """Whether the valley is at the share that gives its machine least to make."""
        player = valley.site.player
        return player in self._ranges and valley.site.share == self._ranges[player][0]

    def _now(self, player: int, role: int) -> float:
        return self._plan.value(self._players[player].variables[role])

    def _site(self, player: int, share: float, markup: float = 1.0) -> Site:
        return Site(player, share, self._plan.room(self._players[player], share), markup)

    def _valleys(self, sites: Sequence[Site]) -> list[list[Valley]]:
        """The valleys at each site, lowest first, with the player's switch either way."""
        places, variants = [], []
        for place, site in enumerate(sites):
            settings = (
                (0.0,) if self._players[site.player].columns[SWITCH] == ABSENT else (0.0, 1.0)
            )
            for setting in settings if site.room.has_space else ():
                places.append(place)
                variants.append(site._replace(switch=setting))
        found: list[list[Valley]] = [[] for _ in sites]
        self.sites += len(variants)
        if variants:
            surface = Surface(self._lagrangian, self._stakes, self._numbers, variants)
            for place, valleys in zip(places, find_valleys(surface, self._grid), strict=True):
                if valleys and (not found[place] or valleys[0].change < found[place][0].change):
                    found[place] = valleys
        return found

    def _other_policies(self, chosen: Sequence[int], markups: Sequence[float]) -> list[Valley]:
        """The valleys that each player is not in, at its present share."""
        sites = [self._site(i, self._now(i, SHARE), markup) for i in chosen for markup in markups]
        others = []
        for site, valleys in zip(sites, self._valleys(sites), strict=True):
            rate, threshold, switch = (self._now(site.player, r) for r in (RATE, THRESHOLD, SWITCH))
            if valleys and abs(valleys[0].site.switch - switch) > 0.5:
                others.append(valleys[0])
            elif not site.room.is_idle:  # else its policy does not matter
                others += [valley for valley in valleys if not is_near(valley, rate, threshold)]
        return others

    def _other_shares(self, chosen: Sequence[int]) -> list[Valley]:
        """Idling, waking and the like: the valleys at either end of a share and at its dips."""
        count = self._grid.shares
        sharing = [i for i in chosen if i in self._ranges]
        sites = [self._site(i, s) for i in sharing for s in np.linspace(*self._ranges[i], count)]
        found, others = self._valleys(sites), []
        for place, player in enumerate(sharing):
            levels = [valleys for valleys in found[place * count : (place + 1) * count] if valleys]
            lowest = [np.inf, *(valleys[0].change for valleys in levels), np.inf]
            for k, valleys in enumerate(levels):
                dip = lowest[k] > lowest[k + 1] <= lowest[k + 2]
                if (dip or k in (0, len(levels) - 1)) and self._differs(
                    player, valleys[0].site.share
                ):
                    others += valleys[:1] if valleys[0].site.room.is_idle else valleys[:2]
        return others

    def _differs(self, player: int, share: float) -> bool:
        least, most = self._ranges[player]
        return abs(share - self._now(player, SHARE)) > 0.01 * abs(most - least)

    def _gainers(self, singles: Sequence[Valley]) -> list[Valley]:
        """The best valley of each player that has one below where it is, best first."""
        best: dict[int, Valley] = {}
        for valley in singles:
            if valley.change < -self._noise:
                best.setdefault(valley.site.player, valley)
        return list(best.values())

    def _in_bulk(self, singles: Sequence[Valley]) -> Iterator[Move]:
        """All who gain, then ever fewer: many moves at once shift the prices against themselves."""
        gainers = self._gainers(singles)
        if gainers and len(balanced := _balanced(singles)) > 1:
            yield balanced
        count = len(gainers)
        while count > 1:
            yield tuple(gainers[:count])
            count //= 2 if count < 30 else 3

    def _exchanges(self, singles: Sequence[Valley]) -> Iterator[Move]:
        """Two players take each other's shares, each with its best policy there."""
        keenest = dict.fromkeys(v.site.player for v in singles if v.site.player in self._ranges)
        sites: list[Site] = []
        for pair in combinations(list(keenest)[:_MOST_COMBINED], 2):
            shares = [self._share_of(*pair), self._share_of(*pair[::-1])]
            if all(map(self._differs, pair, shares)):
                sites += map(self._site, pair, shares)
        found = self._valleys(sites)
        moves = [(a[0], b[0]) for a, b in zip(found[::2], found[1::2], strict=True) if a and b]
        yield from sorted(moves, key=_total_change)

    def _share_of(self, taker: int, giver: int) -> float:
        """The giver's share, as far as the taker can have it."""
        low, high = sorted(self._ranges[taker])
        return min(max(self._now(giver, SHARE), low), high)


def _pairs(singles: Sequence[Valley]) -> list[Move]:
    pairs = combinations(singles[:_MOST_COMBINED], 2)
    return sorted((p for p in pairs if p[0].site.player != p[1].site.player), key=_total_change)


def _balanced(singles: Sequence[Valley]) -> Move:
    """What the players would choose at the markup where they use as much of the rows as before."""

    def chosen(markup: float) -> Move:
        best: dict[int, tuple[float, Valley]] = {}
        for valley in singles:
            change = valley.change + (markup - 1) * valley.priced
            if change < best.get(valley.site.player, (0.0,))[0]:
                best[valley.site.player] = change, valley
        return tuple(valley for _, valley in best.values())

    def use(move: Move) -> float:
        return sum(valley.priced for valley in move)

    low, high = 0.0, 3.0
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (middle, high) if use(chosen(middle)) > 0 else (low, middle)
    return min(chosen(low), chosen(high), key=lambda move: abs(use(move)))


def _by_change(valleys: Iterable[Valley]) -> list[Valley]:
    return sorted(valleys, key=lambda valley: valley.change)


def _total_change(move: Iterable[Valley]) -> float:
    return sum(valley.change for valley in move)
