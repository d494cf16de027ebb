"""The change in the Lagrangian of a solved model, when one subproblem moves alone.

The objective and the constraints are sums of terms, and only the terms that hold one of the
subproblem's columns change. So this needs no form of coupling, and all subproblems are evaluated at
once. A constraint on one subproblem alone, such as a floor on its fill rate, gets no dual: the
subproblem must meet it wherever it goes.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.search import Values
from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome
from stlemq_model.solvers_cfg.plugin.compiler.batches import TermBatch
from stlemq_model.solvers_cfg.plugin.compiler.instructions import NUMPY, run
from stlemq_model.solvers_cfg.plugin.compiler.parsing import Index
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation

from .subproblems import ABSENT, Subproblem

_AT_ONCE = 12_000  # values: enough to hide Python, few enough to stay in cache
_SLACK = 1e-6  # of a scaled constraint


class _BatchIncidence(NamedTuple):
    """The terms of a batch that each subproblem can change: number i has those from starts[i]."""

    batch: TermBatch
    terms: Index
    starts: Index
    differs: Index  # for each constant of the tape, whether the terms differ in it


class Incidence:
    """Which terms and constraints hold each subproblem. It does not depend on the solution."""

    def __init__(
        self, translation: Translation, numbers: Numbers, subproblems: Sequence[Subproblem]
    ) -> None:
        self.translation, self.subproblems = translation, subproblems
        self.columns = np.array([subproblem.columns for subproblem in subproblems])
        self.owner = np.full(len(numbers.x0), ABSENT)  # of each column, and its role there
        self.role = np.full(len(numbers.x0), ABSENT)
        owners, roles = np.nonzero(self.columns != ABSENT)
        self.owner[self.columns[owners, roles]] = owners
        self.role[self.columns[owners, roles]] = roles
        found = map(self._of_batch, translation.batches)
        self.by_batch = [incidence for incidence in found if len(incidence.terms)]
        self.own_rows = self._own_rows(numbers)
        self.kept_rows = self.own_rows & ~self._bound_rows()
        # The instructions that it takes to evaluate each subproblem at one point.
        self.work = np.zeros(len(subproblems))
        for incidence in self.by_batch:
            self.work += np.diff(incidence.starts) * len(incidence.batch.instructions)

    def _of_batch(self, batch: TermBatch) -> _BatchIncidence:
        size, owners = len(batch.rows), self.owner[batch.live_columns]
        terms, slots = np.nonzero(owners != ABSENT)
        owners, terms = np.divmod(np.unique(owners[terms, slots] * size + terms), size)
        starts = np.searchsorted(owners, np.arange(len(self.subproblems) + 1))
        differs = (batch.constants != batch.constants[0]).any(axis=0)
        return _BatchIncidence(batch, terms, starts, differs)

    def _own_rows(self, numbers: Numbers) -> Index:
        """Which rows are inequalities on one subproblem's columns alone."""
        rows = 1 + len(numbers.lbg)
        lowest, highest = np.full(rows, len(self.subproblems)), np.full(rows, ABSENT)
        for batch in self.translation.batches:
            if (owners := self.owner[batch.live_columns]).size:
                np.minimum.at(lowest, batch.rows, owners.min(axis=1))
                np.maximum.at(highest, batch.rows, owners.max(axis=1))
        inequality = np.append(False, numbers.lbg < numbers.ubg)
        own: Index = inequality & (lowest == highest) & (lowest != ABSENT)
        return own

    def _bound_rows(self) -> Index:
        """Which rows only repeat the bounds of a policy, within which a subproblem stays anyway."""
        parsed = self.translation.parsed
        machines = (machine for own in self.subproblems for machine in own.machines)
        limits = {id(limit) for machine in machines for limit in machine.policy_limits()}
        rows = np.array([id(owner) in limits for owner in parsed.row_owners])
        rows[1 + len(parsed.constraints) :] = True
        return rows


class _TermChanges(NamedTuple):
    """Changes of terms in the NLP's scaling: a row for each term, and a column for each point."""

    trials: Index  # which trial each belongs to
    rows: Index
    values: Array


class PlanLagrangian:
    """The Lagrangian of a plan, around one solution.

    Its changes are in the NLP's scaling, and are negative where a move pays. `checkpoint` is called
    now and then during an evaluation, and may raise to end it.
    """

    def __init__(
        self,
        incidence: Incidence,
        numbers: Numbers,
        outcome: Outcome,
        checkpoint: Callable[[], None],
    ) -> None:
        self.incidence, self._checkpoint = incidence, checkpoint
        translation = incidence.translation
        self._held = outcome.x * translation.units  # what the terms read
        self._duals = np.where(incidence.own_rows, 0.0, np.append(0.0, outcome.lam_g))
        rows = translation.program.nlp.rows(outcome.x, numbers.p)
        self._least_change = np.append(0.0, numbers.lbg) - rows - _SLACK
        self._most_change = np.append(0.0, numbers.ubg) - rows + _SLACK
        with np.errstate(all="ignore"):
            self._now = [self._present_values(own) for own in incidence.by_batch]

    def change(self, subproblems: Index, x: Array, dual_factors: Array) -> Values:
        """The change for each trial and point, and the excess over the subproblem's constraints.

        A trial moves one of `subproblems` alone, with the duals times its entry of `dual_factors`.
        x holds columns of the NLP, by role, trial and point.
        """
        change, limited = np.zeros(x.shape[1:]), []
        with np.errstate(all="ignore"):
            for terms in self._term_changes(subproblems, x):
                weights = (terms.rows == 0) + self._duals[terms.rows] * dual_factors[terms.trials]
                np.add.at(change, terms.trials, weights[:, None] * terms.values)
                if (kept := self.incidence.kept_rows[terms.rows]).any():
                    limited.append(_TermChanges(*(part[kept] for part in terms)))
            return Values(change, self._excess(limited, change.shape))

    def _excess(self, limited: list[_TermChanges], shape: tuple[int, ...]) -> Array:
        """By how much each trial breaks the worst of its own constraints; -1 if it has none."""
        excess = np.full(shape, -1.0)
        if not limited:
            return excess
        terms = _TermChanges(*map(np.concatenate, zip(*limited, strict=True)))
        count = len(self._duals)
        keys, slots = np.unique(terms.trials * count + terms.rows, return_inverse=True)
        trials, rows = np.divmod(keys, count)
        sums = np.zeros((len(keys), shape[1]))
        np.add.at(sums, slots, terms.values)
        below, above = self._least_change[rows, None] - sums, sums - self._most_change[rows, None]
        np.maximum.at(excess, trials, np.maximum(below, above))
        return excess

    def _term_changes(self, subproblems: Index, x: Array) -> Iterator[_TermChanges]:
        units = self.incidence.translation.units[self.incidence.columns[subproblems]]
        moved = x * units.T[..., None]
        step = max(1, _AT_ONCE // x.shape[2])
        for incidence, now in zip(self.incidence.by_batch, self._now, strict=True):
            counts = np.diff(incidence.starts)[subproblems]
            all_trials = np.repeat(np.arange(len(subproblems)), counts)
            within = np.arange(len(all_trials)) - np.repeat(np.cumsum(counts) - counts, counts)
            all_terms = incidence.terms[incidence.starts[subproblems][all_trials] + within]
            for i in range(0, len(all_terms), step):
                self._checkpoint()
                trials, terms = all_trials[i : i + step], all_terms[i : i + step]
                variables = [
                    self._variable(columns, subproblems[trials], trials, moved)
                    for columns in incidence.batch.columns[terms].T
                ]
                values = self._values(incidence, terms, variables) - now[terms]
                full = np.broadcast_to(values, (len(terms), x.shape[2]))
                yield _TermChanges(trials, incidence.batch.rows[terms], full)

    def _variable(self, columns: Index, subproblems: Index, trials: Index, moved: Array) -> Array:
        """One variable of many terms: the trial's where it moves, and else the plan's."""
        moves, held = self.incidence.owner[columns] == subproblems, self._held[columns, None]
        if not moves.any():
            return held
        return np.where(moves[:, None], moved[self.incidence.role[columns], trials], held)

    def _present_values(self, incidence: _BatchIncidence) -> Array:
        """The values of those of a batch's terms that a subproblem can change."""
        batch, terms = incidence.batch, np.unique(incidence.terms)
        values = np.zeros((len(batch.rows), 1))
        variables = self._held[batch.columns[terms]].T[..., None]
        values[terms] = self._values(incidence, terms, list(variables))
        return values

    def _values(self, incidence: _BatchIncidence, terms: Index, variables: list[Array]) -> Array:
        batch = incidence.batch
        constants = list(batch.constants[0])
        own = batch.constants[terms][:, incidence.differs].T[..., None]
        for place, values in zip(np.flatnonzero(incidence.differs), own, strict=True):
            constants[place] = values
        leaves = {
            "variable": variables,
            "constant": constants,
            "parameter": list(batch.parameters[terms].T[..., None]),
        }
        factors = batch.weights[terms] * self.incidence.translation.row_scales[batch.rows[terms]]
        result: Array = factors[:, None] * run(batch.instructions, leaves, NUMPY, np.float64)
        return result
