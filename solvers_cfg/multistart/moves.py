"""The restarts worth trying from one solution, the most promising first."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stlemq_model.core.search import COARSE, FINE, Grid
from stlemq_model.solvers_cfg.engines.nlp import Numbers

from .bounds import HeldPlan
from .candidates import Candidate, Instance, find_candidates
from .lagrangian import PlanLagrangian
from .subproblems import ABSENT, BINARY, SHARE

Move = tuple[Candidate, ...]  # of different subproblems

_DUAL_FACTORS = (0.4, 2.5)  # a large move shifts the duals, and other duals have other minima
_MOST_COMBINED = 12  # subproblems, or candidates, that are tried two at a time


class Depth(NamedTuple):
    """How finely to look."""

    grid: Grid
    shares: int  # that are tried for each machine
    tries_all: bool  # also the moves that the Lagrangian says cannot pay


THOROUGH = Depth(FINE._replace(newton_steps=8), 9, tries_all=True)
QUICK = Depth(COARSE._replace(lots=24, newton_steps=4), 3, tries_all=False)


class Neighbourhood:
    """What the subproblems could do at the duals of one solution.

    `size` is a machine's usual cost in the NLP's scaling.
    """

    def __init__(
        self,
        lagrangian: PlanLagrangian,
        plan: HeldPlan,
        numbers: Numbers,
        size: float,
        depth: Depth,
    ) -> None:
        self._lagrangian, self._plan, self._numbers = lagrangian, plan, numbers
        self._size, self._depth = size, depth
        self._subproblems = lagrangian.incidence.subproblems
        self.instances = 0  # solved so far
        self.promising: list[int] = []  # the subproblems that have a move, the best first
        self._ranges = {
            i: plan.share_range(subproblem)
            for i, subproblem in enumerate(self._subproblems)
            if subproblem.columns[SHARE] != ABSENT
        }

    def moves(self, chosen: Sequence[int]) -> Iterator[Move]:
        """Moves of the `chosen` subproblems. Later ones are worked out only when asked for."""
        policies = self._other_policies(chosen, [1.0])
        singles = _by_change(policies + self._other_shares(chosen))
        self.promising = list(dict.fromkeys(single.instance.subproblem for single in singles))
        yield from self._in_bulk(singles)
        # A better plan has a lower Lagrangian, so no move can cost more than all others gain.
        # That holds if the subproblems are tied only by sums, so a small plan tries the rest too.
        most = -_total_change(self._gainers(singles))
        tries_all = self._depth.tries_all
        yield from ((single,) for single in singles if tries_all or single.change < most)
        yield from (m for m in self._exchanges() if tries_all or _total_change(m) < most)
        yield from (move for move in _pairs(singles) if _total_change(move) < most)
        if tries_all:
            yield from self._at_other_duals(chosen, policies)

    def is_idle(self, candidate: Candidate) -> bool:
        """Whether the candidate is at the share that gives its machine least to make."""
        i = candidate.instance.subproblem
        return i in self._ranges and candidate.instance.share == self._ranges[i][0]

    def closed_after(self, move: Move) -> list[int]:
        """The subproblems whose machine has nothing to make once the move is made."""
        shares = {i: self._now(i, SHARE) for i in self._ranges}
        shares |= {c.instance.subproblem: c.instance.share for c in move}
        return [i for i in self._ranges if self._instance(i, shares[i]).bounds.is_idle]

    def _now(self, i: int, role: int) -> float:
        return self._plan.value(self._subproblems[i].variables[role])

    def _instance(self, i: int, share: float, dual_factor: float = 1.0) -> Instance:
        bounds = self._plan.policy_bounds(self._subproblems[i], share)
        return Instance(i, share, bounds, dual_factor)

    def _candidates(self, instances: Sequence[Instance]) -> list[list[Candidate]]:
        """Those of each instance, lowest first, with its binary at the better of 0 and 1."""
        places, variants = [], []
        for place, instance in enumerate(instances):
            has_binary = self._subproblems[instance.subproblem].columns[BINARY] != ABSENT
            if instance.bounds.allow_a_policy:
                for binary in (0.0, 1.0) if has_binary else (0.0,):
                    places.append(place)
                    variants.append(instance._replace(binary=binary))
        best: list[list[Candidate]] = [[] for _ in instances]
        if not variants:
            return best
        self.instances += len(variants)
        found = find_candidates(
            self._lagrangian, self._numbers, variants, self._size, self._depth.grid
        )
        for place, own in zip(places, found, strict=True):
            if own and (not best[place] or own[0].change < best[place][0].change):
                best[place] = own
        return best

    def _other_policies(self, chosen: Sequence[int], factors: Sequence[float]) -> list[Candidate]:
        """The local minima that each subproblem is not in, at its present share."""
        instances = [self._instance(i, self._now(i, SHARE), f) for i in chosen for f in factors]
        others = []
        for instance, found in zip(instances, self._candidates(instances), strict=True):
            i = instance.subproblem
            if found and abs(found[0].instance.binary - self._now(i, BINARY)) > 0.5:
                others.append(found[0])
            elif not instance.bounds.is_idle:  # else its policy does not matter
                present = self._plan.policy(self._subproblems[i])
                others += [candidate for candidate in found if not candidate.is_near(present)]
        return others

    def _other_shares(self, chosen: Sequence[int]) -> list[Candidate]:
        """Candidates at other shares: the least, the most, and any local minimum between them."""
        count = self._depth.shares
        sharing = [i for i in chosen if i in self._ranges]
        shares = [(i, share) for i in sharing for share in np.linspace(*self._ranges[i], count)]
        found, others = self._candidates([self._instance(*pair) for pair in shares]), []
        for place, i in enumerate(sharing):
            levels = [own for own in found[place * count : (place + 1) * count] if own]
            lowest = [np.inf, *(own[0].change for own in levels), np.inf]
            for k, own in enumerate(levels):
                is_minimum = lowest[k] > lowest[k + 1] <= lowest[k + 2]
                is_end, instance = k in (0, len(levels) - 1), own[0].instance
                if (is_minimum or is_end) and self._differs(i, instance.share):
                    others += own[:1] if instance.bounds.is_idle else own[:2]
        return others

    def _at_other_duals(self, chosen: Sequence[int], tried: list[Candidate]) -> Iterator[Move]:
        """The local minima that appear only at lower or higher duals."""
        tried = list(tried)
        for candidate in _by_change(self._other_policies(chosen, _DUAL_FACTORS)):
            i = candidate.instance.subproblem
            same = (old for old in tried if old.instance.subproblem == i)
            if not any(candidate.is_near(old.policy) for old in same):
                tried.append(candidate)
                yield (candidate,)

    def _differs(self, i: int, share: float) -> bool:
        least, most = self._ranges[i]
        return abs(share - self._now(i, SHARE)) > 0.01 * abs(most - least)

    def _gainers(self, singles: Sequence[Candidate]) -> list[Candidate]:
        """The best candidate of each subproblem that has one below where it is, best first."""
        best: dict[int, Candidate] = {}
        for candidate in singles:
            if candidate.change < -1e-7 * self._size:
                best.setdefault(candidate.instance.subproblem, candidate)
        return list(best.values())

    def _in_bulk(self, singles: Sequence[Candidate]) -> Iterator[Move]:
        """Many subproblems at once.

        If all that would gain alone move together, the duals shift and the gain may vanish. So the
        first set leaves the shared constraints about as full as they were: if three machines give
        up 100 units of a store, others take them. Then come all that gain, and ever smaller sets
        of those that gain most.
        """
        gainers = self._gainers(singles)
        if gainers and len(balanced := _balanced(singles)) > 1:
            yield balanced
        count = len(gainers)
        while count > 1:
            yield tuple(gainers[:count])
            count //= 2 if count < 30 else 3

    def _exchanges(self) -> Iterator[Move]:
        """Two subproblems take each other's shares, each with its best policy there."""
        sharing = [i for i in self.promising if i in self._ranges]
        instances: list[Instance] = []
        for pair in combinations(sharing[:_MOST_COMBINED], 2):
            shares = [self._share_of(*pair), self._share_of(*pair[::-1])]
            if all(map(self._differs, pair, shares)):
                instances += map(self._instance, pair, shares)
        found = self._candidates(instances)
        moves = [(a[0], b[0]) for a, b in zip(found[::2], found[1::2], strict=True) if a and b]
        yield from sorted(moves, key=_total_change)

    def _share_of(self, taker: int, giver: int) -> float:
        """The giver's share, as far as the taker can have it."""
        low, high = sorted(self._ranges[taker])
        return min(max(self._now(giver, SHARE), low), high)


def _pairs(singles: Sequence[Candidate]) -> list[Move]:
    pairs = combinations(singles[:_MOST_COMBINED], 2)
    moves = [(a, b) for a, b in pairs if a.instance.subproblem != b.instance.subproblem]
    return sorted(moves, key=_total_change)


def _balanced(singles: Sequence[Candidate]) -> Move:
    """The moves that leave the shared constraints about as full as they were.

    Higher duals make the subproblems choose moves that use less. So a factor on the duals is
    bisected, until the chosen moves together use about as much as before.
    """

    def chosen(dual_factor: float) -> Move:
        best: dict[int, tuple[float, Candidate]] = {}
        for candidate in singles:
            change = candidate.change + (dual_factor - 1) * candidate.dual_part
            if change < best.get(candidate.instance.subproblem, (0.0,))[0]:
                best[candidate.instance.subproblem] = change, candidate
        return tuple(candidate for _, candidate in best.values())

    def use(move: Move) -> float:
        return sum(candidate.dual_part for candidate in move)

    low, high = 0.0, 3.0
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (middle, high) if use(chosen(middle)) > 0 else (low, middle)
    return min(chosen(low), chosen(high), key=lambda move: abs(use(move)))


def _by_change(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: candidate.change)


def _total_change(move: Iterable[Candidate]) -> float:
    return sum(candidate.change for candidate in move)
