"""The search itself: restart from a move, keep what is better, and look again at the new prices."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import cycle

import numpy as np

from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome
from stlemq_model.solvers_cfg.plugin.compiler.parsing import Index
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.job import Job
from stlemq_model.solvers_cfg.settings import Options, layer

from .lagrangian import OutOfTime, Stakes
from .moves import Move, Survey
from .subproblems import ABSENT, SHARE, SWITCH, Player
from .valleys import COARSE, FINE

# Effort is counted in IPOPT's iterations and never timed, so that the search is repeatable. A
# model's size is the number of steps in its tapes, of which a machine has about 600.
_BUILDING = 60  # iterations that take as long as building and reading a model
_SURVEYING = 25  # the same for looking at one site of every player
_SMALL_EFFORT = 60_000_000  # iterations times size: what any model may take, some seconds
_FEW, _EFFORT_FOR_FEW = 10, 2000  # players who are searched well, however long their tapes
_FINE_UP_TO = 25_000  # steps to evaluate every player once
_LARGEST_SURVEY = 3_000_000  # the same, unless the model itself is larger
_BETTER = 1e-7  # of a player's part of the objective: less is only IPOPT's tolerance


class Search:
    """`best` is the best outcome so far, beginning with the first."""

    def __init__(
        self,
        job: Job,
        translation: Translation,
        numbers: Numbers,
        players: Sequence[Player],
        first: Outcome,
        max_restarts: int | None,
    ) -> None:
        self._job, self._players, self.best = job, players, first
        self._numbers = numbers._replace(lam_x0=0.0, lam_g0=0.0)
        self._stakes = Stakes(translation, numbers, players, job.deadline)
        self._size = sum(len(batch.rows) * len(batch.instructions) for batch in translation.batches)
        self._max_restarts, self._spent = max_restarts, 0.0
        self._effort = max(2 * (_BUILDING + first.iterations), _SMALL_EFFORT / self._size)
        if len(players) <= _FEW:
            self._effort = max(self._effort, _EFFORT_FOR_FEW)
        self._engine = job.engine(translation, quiet=True, **restart_options(job))
        self.restarts = 0
        self.improvements: list[tuple[Numbers, Outcome]] = []

    def run(self) -> str:
        """Returns why it ended: "no_better_move", "effort_limit" or "time_limit"."""
        groups, in_vain = self._groups(), 0
        with suppress(OutOfTime):
            for chosen in cycle(groups):
                if in_vain == len(groups) or self._limit():
                    break
                in_vain = 0 if self._round(chosen) else in_vain + 1
        return self._limit() or "no_better_move"

    def _limit(self) -> str | None:
        if self._job.out_of_time:
            return "time_limit"
        if self._max_restarts is None:
            return "effort_limit" if self._spent >= self._effort else None
        return "effort_limit" if self.restarts >= self._max_restarts else None

    def _round(self, chosen: list[int]) -> bool:
        """Try the moves of these players at the present prices, until one is better."""
        small = len(self._players) <= _FEW or self._stakes.work[chosen].sum() <= _FINE_UP_TO
        grid = FINE if small else COARSE
        survey = Survey(self._players, self._stakes, self._numbers, self.best, grid)
        improved = False
        for move in survey.moves(chosen):
            improved = not self._limit() and self._improves(survey, move)
            if improved or self._limit():
                break
        self._spent += _SURVEYING * survey.sites * self._stakes.work.mean() / self._size
        return improved

    def _run(self, numbers: Numbers) -> Outcome:
        outcome = self._job.run(self._engine, numbers)
        self._spent += outcome.iterations + 1
        return outcome

    def polish(self) -> None:
        """IPOPT's test allows for large multipliers, so it leaves an idle machine a little cost."""
        shares = (self._stakes.columns[:, SHARE] != ABSENT).any()
        if shares and self.improvements and not self._job.out_of_time:
            options = restart_options(self._job) | {"mu_init": 1e-7, "compl_inf_tol": 1e-8}
            engine = self._job.engine(self._stakes.translation, quiet=True, **options)
            outcome = self._job.run(engine, self._numbers._replace(x0=self.best.x))
            if outcome.converged and outcome.f < self.best.f:
                self.improvements.append((self._numbers, outcome))

    def _groups(self) -> list[list[int]]:
        """The players that are surveyed together: all, unless large terms hold many of them."""
        count = int(np.ceil(self._stakes.work.sum() / max(_LARGEST_SURVEY, 2 * self._size)))
        count = min(max(count, 1), len(self._players))
        return [list(range(first, len(self._players), count)) for first in range(count)]

    def _improves(self, survey: Survey, move: Move) -> bool:
        start, switches, idle = self.best.x.copy(), [], []
        for valley in move:
            columns = self._stakes.columns[valley.site.player]
            start[columns[columns != ABSENT]] = valley.x[columns != ABSENT]
            if columns[SWITCH] != ABSENT:
                switches.append(columns[SWITCH])
            if survey.is_idle(valley):
                idle.append(columns[SHARE])
        numbers = holding(self._numbers._replace(x0=start), switches)
        self.restarts += 1
        # Unless held, an idle machine would be woken to meet the demand at once.
        outcome = self._run(holding(numbers, idle))
        if idle and self._is_better(outcome):  # the answer and its duals are of the whole model
            outcome = self._run(numbers._replace(x0=outcome.x))
        if not self._is_better(outcome):
            return False
        self.best, self._numbers = outcome, numbers
        self.improvements.append((numbers, outcome))
        objective = outcome.f / self._stakes.translation.row_scales[0]
        self._job.log.write(
            f"Restart {self.restarts} moved {len(move)} of {len(self._players)} machines: "
            f"objective {objective:.10g}\n"
        )
        return True

    def _is_better(self, outcome: Outcome) -> bool:
        margin = _BETTER * max(abs(self.best.f) / len(self._players), 1.0)
        return outcome.converged and outcome.f < self.best.f - margin


def restart_options(job: Job) -> Options:
    """The changes to IPOPT's options for a start that is near a solution."""
    changes = layer("pyomo-ipopt", "restart")
    return changes | {"max_iter": job.options.get("max_iter", changes["max_iter"])}


def holding(numbers: Numbers, columns: list[int] | Index) -> Numbers:
    """The numbers with these columns held at their start."""
    lower, upper = numbers.lbx.copy(), numbers.ubx.copy()
    lower[columns] = upper[columns] = numbers.x0[columns]
    return numbers._replace(lbx=lower, ubx=upper)
