"""The independent parts of a plan: sets of columns that share no constraint and no term.

Periods with nothing carried between them are such parts. Each is searched with an effort of its
own, and IPOPT restarts on its terms alone.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome
from stlemq_model.solvers_cfg.plugin.compiler.batches import TermBatch
from stlemq_model.solvers_cfg.plugin.compiler.parsing import Index
from stlemq_model.solvers_cfg.plugin.compiler.program import Program, parameter_vector
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation

from .subproblems import ABSENT, Subproblem


class PlanPart:
    """Some subproblems with all that they are tied to.

    `free` marks the columns that belong to the part, and `terms` its terms in each batch.
    """

    def __init__(
        self, whole: Translation, subproblems: list[Subproblem], free: Index, terms: list[Index]
    ) -> None:
        self.subproblems, self._whole, self._free = subproblems, whole, free
        self._is_whole = all(mask.all() for mask in terms)
        pairs = zip(whole.batches, terms, strict=True)
        self._batches = [_select(batch, mask) for batch, mask in pairs if mask.any()]
        self.size = sum(len(batch.rows) * len(batch.instructions) for batch in self._batches)
        self._columns, self._rows = np.arange(len(free)), np.arange(len(whole.row_scales))
        if not self._is_whole:
            self._columns = np.unique(np.concatenate([b.columns.ravel() for b in self._batches]))
            self._rows = np.unique(np.concatenate([[0], *(b.rows for b in self._batches)]))
            self._batches = [self._renumbered(batch) for batch in self._batches]

    @cached_property
    def translation(self) -> Translation:
        """For an engine alone: a copy of the whole plan's, with the part's own program."""
        own = copy(self._whole)
        if not self._is_whole:
            own.program = Program(self._batches, len(self._columns), len(self._rows))
        return own

    def solve(self, run: Callable[[Numbers], Outcome], numbers: Numbers, rest: Outcome) -> Outcome:
        """The outcome for the whole plan, if `run` solves this part and the rest stays."""
        if self._is_whole:
            return run(numbers)
        columns, constraints = self._columns, self._rows[1:] - 1
        units, row_scales = self._whole.units[columns], self._whole.row_scales[self._rows]
        own = Numbers(
            numbers.x0[columns],
            parameter_vector(self._batches, units, row_scales),
            numbers.lbx[columns],
            numbers.ubx[columns],
            numbers.lbg[constraints],
            numbers.ubg[constraints],
            np.broadcast_to(numbers.lam_x0, numbers.x0.shape)[columns],
            np.broadcast_to(numbers.lam_g0, numbers.lbg.shape)[constraints],
        )
        found, free = run(own), self._free[columns]
        before = self.translation.program.nlp.rows(rest.x[columns], own.p)[0]
        x, lam_x, lam_g = rest.x.copy(), rest.lam_x.copy(), rest.lam_g.copy()
        x[columns[free]], lam_x[columns[free]] = found.x[free], found.lam_x[free]
        lam_g[constraints] = found.lam_g
        return replace(found, x=x, f=rest.f + found.f - before, lam_x=lam_x, lam_g=lam_g)

    def _renumbered(self, batch: TermBatch) -> TermBatch:
        rows = np.searchsorted(self._rows, batch.rows)
        return batch._replace(rows=rows, columns=np.searchsorted(self._columns, batch.columns))


def independent_parts(
    translation: Translation, numbers: Numbers, subproblems: Sequence[Subproblem]
) -> list[PlanPart]:
    """The parts that hold a subproblem.

    Those with just one count as a single part: the Lagrangian is exact for them, so they can all
    move at once.
    """
    of_columns, of_terms = _components(translation, numbers, subproblems)
    members = defaultdict(list)
    for subproblem in subproblems:
        members[int(of_columns[max(subproblem.columns)])].append(subproblem)
    groups = [[label] for label, own in members.items() if len(own) > 1]
    if lone := [label for label, own in members.items() if len(own) == 1]:
        groups.append(lone)
    parts = []
    for labels in groups:
        own = [subproblem for label in labels for subproblem in members[label]]
        terms = [np.isin(of_batch, labels) | (len(groups) == 1) for of_batch in of_terms]
        parts.append(PlanPart(translation, own, np.isin(of_columns, labels), terms))
    return parts


def _components(
    translation: Translation, numbers: Numbers, subproblems: Sequence[Subproblem]
) -> tuple[Index, list[Index]]:
    """The label of each column's part, and that of each term's in each batch.

    They are the components of a graph. Its nodes are the columns, the constraints and the terms of
    the objective, and an edge joins each of the last two kinds to the free columns in it.
    """
    free, edges = numbers.lbx < numbers.ubx, []
    for subproblem in subproblems:
        own = np.array([column for column in subproblem.columns if column != ABSENT])
        free[own] = True  # its binary too
        edges.append((own, np.full(len(own), own[0])))
    count, nodes_of_terms = len(free) + len(translation.row_scales), []
    for batch in translation.batches:
        nodes = len(free) + batch.rows
        if batch.rows[0] == 0:
            nodes, count = count + np.arange(len(nodes)), count + len(nodes)
        terms, slots = np.nonzero(free[batch.live_columns])
        edges.append((nodes[terms], batch.live_columns[terms, slots]))
        nodes_of_terms.append(nodes)
    tails, heads = map(np.concatenate, zip(*edges, strict=True))
    graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return labels[: len(free)], [labels[nodes] for nodes in nodes_of_terms]


def _select(batch: TermBatch, terms: Index) -> TermBatch:
    return batch._replace(
        rows=batch.rows[terms],
        weights=batch.weights[terms],
        columns=batch.columns[terms],
        constants=batch.constants[terms],
        parameters=batch.parameters[terms],
    )
