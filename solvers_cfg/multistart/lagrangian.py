"""The Lagrangian of a solved model, as each player sees it when only it moves.

The objective and the rows are sums of terms, and only the terms that hold one of the player's
columns change. So this needs no form of coupling, and all players are evaluated at once.
"""

from collections.abc import Iterator, Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome
from stlemq_model.solvers_cfg.plugin.compiler.batches import TermBatch
from stlemq_model.solvers_cfg.plugin.compiler.instructions import NUMPY, run
from stlemq_model.solvers_cfg.plugin.compiler.parsing import Index
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation

from .subproblems import ABSENT, Player

_AT_ONCE = 12_000  # values: enough to hide Python, few enough to stay in cache
_SLACK = 1e-6  # of a scaled row
_PENALTY = 1e3  # times the objective's size, for each unit by which a scaled row is violated
WORST = 1e300  # stands for a value that is not finite


class OutOfTime(Exception):
    """The deadline passed during an evaluation."""


class _Stakes(NamedTuple):
    """Which terms of a batch each player can change: player i has those from starts[i] on."""

    batch: TermBatch
    terms: Index
    starts: Index
    differs: Index  # for each constant of the tape, whether the terms differ in it


class Stakes:
    """Which terms and rows each player has a stake in. It does not depend on the solution."""

    def __init__(
        self, translation: Translation, numbers: Numbers, players: Sequence[Player], deadline: float
    ) -> None:
        self.deadline = deadline  # by `perf_counter`
        self.translation, self.count = translation, len(players)
        self.columns = np.array([player.columns for player in players])
        self.owner = np.full(len(numbers.x0), ABSENT)  # of each column, and its role there
        self.role = np.full(len(numbers.x0), ABSENT)
        owners, roles = np.nonzero(self.columns != ABSENT)
        self.owner[self.columns[owners, roles]] = owners
        self.role[self.columns[owners, roles]] = roles
        found = map(self._stakes_in, translation.batches)
        self.by_batch = [stakes for stakes in found if len(stakes.terms)]
        self.own_rows = self._own_rows(numbers)
        # The steps that it takes to evaluate each player at one point.
        self.work = np.zeros(self.count)
        for stakes in self.by_batch:
            self.work += np.diff(stakes.starts) * len(stakes.batch.instructions)

    def _stakes_in(self, batch: TermBatch) -> _Stakes:
        size, owners = len(batch.rows), self.owner[batch.live_columns]
        terms, slots = np.nonzero(owners != ABSENT)
        players, terms = np.divmod(np.unique(owners[terms, slots] * size + terms), size)
        starts = np.searchsorted(players, np.arange(self.count + 1))
        return _Stakes(batch, terms, starts, (batch.constants != batch.constants[0]).any(axis=0))

    def _own_rows(self, numbers: Numbers) -> Index:
        """Which rows are inequalities on one player's columns alone, such as a fill-rate floor.

        A player must meet these wherever it goes, so they have a penalty in place of a price.
        """
        rows = 1 + len(numbers.lbg)
        lowest, highest = np.full(rows, self.count), np.full(rows, ABSENT)
        for batch in self.translation.batches:
            if (owners := self.owner[batch.live_columns]).size:
                np.minimum.at(lowest, batch.rows, owners.min(axis=1))
                np.maximum.at(highest, batch.rows, owners.max(axis=1))
        inequality = np.append(False, numbers.lbg < numbers.ubg)
        own: Index = inequality & (lowest == highest) & (lowest != ABSENT)
        return own


class _Terms(NamedTuple):
    """Values of terms in the NLP's scaling: a row for each term, and a column for each point."""

    probes: Index  # which probe each belongs to
    rows: Index
    values: Array


class Lagrangian:
    """Its changes are in the NLP's scaling, and are negative where a move pays."""

    def __init__(self, stakes: Stakes, numbers: Numbers, outcome: Outcome) -> None:
        self._stakes, translation = stakes, stakes.translation
        self._read = outcome.x * translation.units  # what the terms read
        self._prices = np.where(stakes.own_rows, 0.0, np.append(0.0, outcome.lam_g))
        rows = translation.program.nlp.rows(outcome.x, numbers.p)
        self._least_change = np.append(0.0, numbers.lbg) - rows - _SLACK
        self._most_change = np.append(0.0, numbers.ubg) - rows + _SLACK
        self._penalty = _PENALTY * max(abs(outcome.f) / stakes.count, 1.0)
        with np.errstate(all="ignore"):
            self._now = [
                self._values(
                    s, np.arange(len(s.batch.rows)), self._read[s.batch.columns].T[..., None]
                )
                for s in stakes.by_batch
            ]

    def change(self, players: Index, x: Array, markup: Array) -> Array:
        """The change for each probe and point, if the probe's player alone moves to x.

        A probe is an entry of `players`, and its prices are the plan's times its `markup`. x holds
        columns of the NLP, by role, probe and point.
        """
        change = np.zeros(x.shape[1:])
        limited = []
        with np.errstate(all="ignore"):
            for terms in self._changes(players, x):
                prices = (terms.rows == 0) + self._prices[terms.rows] * markup[terms.probes]
                np.add.at(change, terms.probes, prices[:, None] * terms.values)
                own = self._stakes.own_rows[terms.rows]
                limited.append(_Terms(*(part[own] for part in terms)))
            if limited:
                self._add_penalties(
                    change, _Terms(*map(np.concatenate, zip(*limited, strict=True)))
                )
        return np.where(np.isfinite(change), change, WORST)

    def _add_penalties(self, change: Array, terms: _Terms) -> None:
        count = len(self._prices)
        keys, slots = np.unique(terms.probes * count + terms.rows, return_inverse=True)
        probes, rows = np.divmod(keys, count)
        sums = np.zeros((len(keys), change.shape[1]))
        np.add.at(sums, slots, terms.values)
        excess = np.maximum(
            self._least_change[rows, None] - sums, sums - self._most_change[rows, None]
        )
        np.add.at(change, probes, self._penalty * np.maximum(excess, 0))

    def _changes(self, players: Index, x: Array) -> Iterator[_Terms]:
        units = self._stakes.translation.units[self._stakes.columns[players]]
        read = x * units.T[..., None]
        step = max(1, _AT_ONCE // x.shape[2])
        for stakes, now in zip(self._stakes.by_batch, self._now, strict=True):
            counts = np.diff(stakes.starts)[players]
            all_probes = np.repeat(np.arange(len(players)), counts)
            within = np.arange(len(all_probes)) - np.repeat(np.cumsum(counts) - counts, counts)
            all_terms = stakes.terms[stakes.starts[players][all_probes] + within]
            for i in range(0, len(all_terms), step):
                if perf_counter() >= self._stakes.deadline:
                    raise OutOfTime
                probes, terms = all_probes[i : i + step], all_terms[i : i + step]
                variables = [
                    self._slot(columns, players[probes], probes, read)
                    for columns in stakes.batch.columns[terms].T
                ]
                values = self._values(stakes, terms, variables) - now[terms]
                full = np.broadcast_to(values, (len(terms), x.shape[2]))
                yield _Terms(probes, stakes.batch.rows[terms], full)

    def _slot(self, columns: Index, players: Index, probes: Index, read: Array) -> Array:
        """One variable of many terms: the probe's where it is the player's, else the plan's."""
        moved, still = self._stakes.owner[columns] == players, self._read[columns, None]
        if not moved.any():
            return still
        return np.where(moved[:, None], read[self._stakes.role[columns], probes], still)

    def _values(self, stakes: _Stakes, terms: Index, variables: Sequence[Array] | Array) -> Array:
        batch = stakes.batch
        constants = list(batch.constants[0])
        own = batch.constants[terms][:, stakes.differs].T[..., None]
        for place, values in zip(np.flatnonzero(stakes.differs), own, strict=True):
            constants[place] = values
        leaves = {
            "variable": list(variables),
            "constant": constants,
            "parameter": list(batch.parameters[terms].T[..., None]),
        }
        factors = batch.weights[terms] * self._stakes.translation.row_scales[batch.rows[terms]]
        result: Array = factors[:, None] * run(batch.instructions, leaves, NUMPY, np.float64)
        return result
