"""The search itself: restart from a move, keep what is better, and look again at the new duals."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from stlemq_model.core.progress import progress
from stlemq_model.solvers_cfg.engines.nlp import Engine, Numbers, Outcome
from stlemq_model.solvers_cfg.plugin.compiler.parsing import Index
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.job import Job
from stlemq_model.solvers_cfg.plugin.reformulation.rough_solve import (
    away_from_the_edge,
    going_on_from,
)
from stlemq_model.solvers_cfg.plugin.reformulation.scaling import LARGE_PLAN
from stlemq_model.solvers_cfg.settings import Options, layer

from .bounds import HeldPlan
from .lagrangian import Incidence, PlanLagrangian
from .moves import QUICK, THOROUGH, Move, Neighbourhood
from .parts import PlanPart, independent_parts
from .subproblems import ABSENT, BINARY, SHARE, Subproblem

# Effort is counted in IPOPT's iterations and never timed, so that the search is repeatable. A
# part's size is the number of instructions in its terms, of which a machine has about 600.
_BUILDING = 60  # iterations that take as long as building and reading a model
_ONE_INSTANCE = 25  # the same for solving one instance of every subproblem
_SMALL_EFFORT = 60_000_000  # iterations times size: what any part may take, some seconds
_FEW = 10  # subproblems that are searched thoroughly, however large they are
_EFFORT_FOR_FEW = 2000  # the iterations that such a part may take
_THOROUGH_UP_TO = 25_000  # instructions to evaluate every subproblem once
_LARGEST_GROUP = 3_000_000  # the same, unless the part itself is larger
_WORTH_A_SHORTLIST = 200  # subproblems in a group
_BETTER = 1e-7  # of a machine's usual cost: less is only IPOPT's tolerance


class _OutOfTime(Exception):
    """The deadline passed during an evaluation."""


class _PartSearch:
    """The state of the search in one independent part: what it has spent, and whose turn it is."""

    def __init__(self, job: Job, part: PlanPart, incidence: Incidence, first: Outcome) -> None:
        self._job, self.part, self.incidence = job, part, incidence
        count = len(part.subproblems)
        self.effort_left = max(2 * (_BUILDING + first.iterations), _SMALL_EFFORT / part.size)
        if count <= _FEW:
            self.effort_left = max(self.effort_left, _EFFORT_FOR_FEW)
        # All subproblems are looked at together, unless large terms hold many of them.
        groups = int(np.ceil(incidence.work.sum() / max(_LARGEST_GROUP, 2 * part.size)))
        groups = min(max(groups, 1), count)
        self._groups = [list(range(start, count, groups)) for start in range(groups)]
        self._rounds = self._rounds_in_vain = 0
        self._shortlist: list[int] = []
        self._engines: dict[str, Engine] = {}

    @property
    def has_moves(self) -> bool:
        return self._rounds_in_vain < len(self._groups)

    @property
    def group(self) -> list[int]:
        """The subproblems whose moves are tried in this round."""
        return self._shortlist or self._whole_group

    @property
    def _whole_group(self) -> list[int]:
        return self._groups[self._rounds % len(self._groups)]

    @property
    def is_small(self) -> bool:
        work = self.incidence.work[self._whole_group].sum()
        return len(self.part.subproblems) <= _FEW or bool(work <= _THOROUGH_UP_TO)

    def end_round(self, seen: Neighbourhood, exhausted: bool) -> None:
        """After a gain, only the most promising are looked at again, for as long as that pays."""
        work = seen.instances * self.incidence.work.mean()
        self.effort_left -= _ONE_INSTANCE * work / self.part.size
        if self._shortlist:
            self._shortlist = [] if exhausted else self._shortlist
            return
        if not exhausted and len(self.group) >= _WORTH_A_SHORTLIST:
            self._shortlist = seen.promising[: len(self.group) // 8]
        self._rounds += 1
        self._rounds_in_vain = self._rounds_in_vain + 1 if exhausted else 0

    def solve(self, numbers: Numbers, rest: Outcome, stage: str = "restart") -> Outcome:
        """`stage` names the table of IPOPT's options that goes over those for a restart."""
        if stage not in self._engines:
            options = layer("pyomo-ipopt", stage) if stage != "restart" else {}
            options = restart_options(self._job) | options
            self._engines[stage] = self._job.engine(self.part.translation, quiet=True, **options)
        engine = self._engines[stage]
        outcome = self.part.solve(lambda own: self._job.run(engine, own), numbers, rest)
        self.effort_left -= outcome.iterations + 1
        return outcome


class Search:
    """The search of one plan. `best` is the best outcome so far, beginning with the first."""

    def __init__(
        self,
        job: Job,
        translation: Translation,
        numbers: Numbers,
        subproblems: Sequence[Subproblem],
        first: Outcome,
        max_restarts: int | None,
    ) -> None:
        self._job, self._translation, self._subproblems = job, translation, subproblems
        self._numbers = numbers._replace(lam_x0=0.0, lam_g0=0.0)
        self.best, self._max_restarts = first, max_restarts
        self._parts = [
            _PartSearch(job, part, Incidence(translation, numbers, part.subproblems), first)
            for part in independent_parts(translation, numbers, subproblems)
        ]
        self._report: Callable[[str], None] = lambda text: None
        self.restarts = 0
        self.improvements: list[tuple[Numbers, Outcome]] = []

    def run(self) -> str:
        """Returns why it ended: "no_better_move", "effort_limit" or "time_limit".

        The parts take turns, so that a limit on the time or the restarts leaves none out.
        """
        with suppress(_OutOfTime), progress(shown=not self._job.config.tee) as self._report:
            while busy := [part for part in self._parts if self._may_go_on(part)]:
                for part in filter(self._may_go_on, busy):
                    self._round(part)
        if self._job.out_of_time:
            return "time_limit"
        return "effort_limit" if any(part.has_moves for part in self._parts) else "no_better_move"

    def polish(self) -> None:
        """Solve once more from the best outcome, to a tighter tolerance.

        IPOPT loosens its test where multipliers are large, as an idle machine's are. So a restart
        leaves such a machine a little cost.
        """
        shares = any(own.columns[SHARE] != ABSENT for own in self._subproblems)
        if shares and self.improvements and not self._job.out_of_time:
            options = restart_options(self._job) | {"mu_init": 1e-7, "compl_inf_tol": 1e-8}
            engine = self._job.engine(self._translation, quiet=True, **options)
            outcome = self._job.run(engine, self._numbers._replace(x0=self.best.x))
            if outcome.converged and outcome.f < self.best.f:
                self.improvements.append((self._numbers, outcome))

    @property
    def _usual_cost(self) -> float:
        """Of one machine, in the NLP's scaling."""
        return max(abs(self.best.f) / len(self._subproblems), 1.0)

    @property
    def _objective(self) -> str:
        return f"objective {self.best.f / self._translation.row_scales[0]:.10g}"

    def _may_go_on(self, part: _PartSearch) -> bool:
        if self._job.out_of_time or not part.has_moves:
            return False
        if self._max_restarts is None:
            return part.effort_left > 0
        return self.restarts < self._max_restarts

    def _checkpoint(self) -> None:
        self._report(f"Searching the plan: {self.restarts} restarts, {self._objective}")
        if self._job.out_of_time:
            raise _OutOfTime

    def _round(self, part: _PartSearch) -> None:
        """Try the moves of a part's next group at the present duals, until one is better."""
        self._job.log.write(
            f"Searching for moves of {len(part.group)} machines after {self.restarts} restarts\n"
        )
        neighbourhood = Neighbourhood(
            PlanLagrangian(part.incidence, self._numbers, self.best, self._checkpoint),
            HeldPlan(self._translation, self._translation.point(self._numbers, self.best).values),
            self._numbers,
            self._usual_cost,
            THOROUGH if part.is_small else QUICK,
        )
        exhausted = True
        for move in neighbourhood.moves(part.group):
            self._checkpoint()
            if not self._may_go_on(part) or self._improves(part, neighbourhood, move):
                exhausted = False
                break
        part.end_round(neighbourhood, exhausted)

    def _improves(self, part: _PartSearch, neighbourhood: Neighbourhood, move: Move) -> bool:
        start, binaries = self.best.x.copy(), []
        for candidate in move:
            columns = part.incidence.columns[candidate.instance.subproblem]
            start[columns[columns != ABSENT]] = candidate.x[columns != ABSENT]
            if columns[BINARY] != ABSENT:
                binaries.append(columns[BINARY])
        numbers = with_columns_held(self._numbers._replace(x0=start), binaries)
        self.restarts += 1
        outcome = self._in_stages(part, neighbourhood, move, numbers)
        outcome = outcome or self._directly(part, neighbourhood, move, numbers)
        summary = f"{self.restarts} moved {len(move)} of {len(self._subproblems)} machines"
        if not self._is_better(outcome):
            self._job.log.write(f"  restart {summary}: no better\n")
            return False
        self.best, self._numbers = outcome, numbers
        self.improvements.append((numbers, outcome))
        self._job.log.write(f"Restart {summary}: {self._objective}\n")
        return True

    def _directly(
        self, part: _PartSearch, neighbourhood: Neighbourhood, move: Move, numbers: Numbers
    ) -> Outcome:
        """A machine that the move idles is held so at first, or it would be woken at once."""
        idled = [c.instance.subproblem for c in move if neighbourhood.is_idle(c)]
        outcome = part.solve(
            with_columns_held(numbers, part.incidence.columns[idled, SHARE]), self.best
        )
        if idled and self._is_better(outcome):  # the answer and its duals are of the whole model
            outcome = part.solve(numbers._replace(x0=outcome.x), self.best)
        return outcome

    def _in_stages(
        self, part: _PartSearch, neighbourhood: Neighbourhood, move: Move, numbers: Numbers
    ) -> Outcome | None:
        """A restart by way of a rough solve, or None if the part is too small to need one.

        Closed machines are held until the others have settled, as their costs are very steep.
        """
        if len(part.part.subproblems) < LARGE_PLAN:
            return None
        closed = part.incidence.columns[neighbourhood.closed_after(move)]
        held = with_columns_held(numbers, closed[closed != ABSENT])
        held = _without_constant_rows(self._translation, held)
        machines = (machine for own in part.part.subproblems for machine in own.machines)
        if (away := away_from_the_edge(machines, self._translation, held)) is None:
            return None
        outcome = part.solve(away, self.best, "rough")
        if outcome.converged:
            outcome = part.solve(going_on_from(outcome, held), self.best, "after-rough")
        if closed.size and self._is_better(outcome):
            outcome = part.solve(going_on_from(outcome, numbers), self.best, "after-rough")
        return outcome

    def _is_better(self, outcome: Outcome) -> bool:
        return outcome.converged and outcome.f < self.best.f - _BETTER * self._usual_cost


def _without_constant_rows(translation: Translation, numbers: Numbers) -> Numbers:
    """The numbers without the inequalities whose columns are all held, which have no interior."""
    free, live = numbers.lbx < numbers.ubx, np.zeros(1 + len(numbers.lbg), dtype=bool)
    for batch in translation.batches:
        live[batch.rows[free[batch.live_columns].any(axis=1)]] = True
    kept = live[1:] | (numbers.lbg == numbers.ubg)
    return numbers._replace(
        lbg=np.where(kept, numbers.lbg, -np.inf), ubg=np.where(kept, numbers.ubg, np.inf)
    )


def restart_options(job: Job) -> Options:
    """The changes to IPOPT's options for a start that is near a solution."""
    changes = layer("pyomo-ipopt", "restart")
    return changes | {"max_iter": job.options.get("max_iter", changes["max_iter"])}


def with_columns_held(numbers: Numbers, columns: list[int] | Index) -> Numbers:
    """The numbers with these columns held at their start."""
    lower, upper = numbers.lbx.copy(), numbers.ubx.copy()
    lower[columns] = upper[columns] = numbers.x0[columns]
    return numbers._replace(lbx=lower, ubx=upper)
