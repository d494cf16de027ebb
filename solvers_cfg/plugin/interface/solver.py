"""The Pyomo solvers `stlemq.ipopt` and `stlemq.cyipopt`, for any continuous NLP."""

import logging
import re
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any, ClassVar

import casadi as ca
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from stlemq_model.core.errors import Unavailable
from stlemq_model.formulations.pyomo.compat import UNKNOWN_SOLUTION
from stlemq_model.solvers_cfg.engines.bonmin import NODE_LIMIT
from stlemq_model.solvers_cfg.engines.cyipopt_engine import Cyipopt, import_cyipopt
from stlemq_model.solvers_cfg.engines.nlp import CasadiIpopt, Engine, Numbers
from stlemq_model.solvers_cfg.plugin.answer import (
    CONTRADICTION,
    FAILED_CHECK,
    UNPROVEN,
    Answer,
    conclude,
    settled_already,
)
from stlemq_model.solvers_cfg.plugin.compiler.cache import cache_of
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.diagnosis import meaningless_policy
from stlemq_model.solvers_cfg.plugin.job import Job, given_options, refuse_discrete
from stlemq_model.solvers_cfg.plugin.reformulation.closing import with_closing_slack
from stlemq_model.solvers_cfg.plugin.reformulation.rough_solve import first_descent
from stlemq_model.solvers_cfg.plugin.reformulation.starts import answer_from_starts

from .loader import Loader

logger = logging.getLogger(__name__)

_CONDITIONS = {
    "Solve_Succeeded": TerminationCondition.convergenceCriteriaSatisfied,
    "Solved_To_Acceptable_Level": TerminationCondition.convergenceCriteriaSatisfied,
    "Feasible_Point_Found": TerminationCondition.convergenceCriteriaSatisfied,
    "Infeasible_Problem_Detected": TerminationCondition.locallyInfeasible,
    CONTRADICTION: TerminationCondition.provenInfeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
    "User_Requested_Stop": TerminationCondition.interrupted,
    "Maximum_Iterations_Exceeded": TerminationCondition.iterationLimit,
    UNPROVEN: TerminationCondition.unknown,
    NODE_LIMIT: TerminationCondition.iterationLimit,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
}


class IpoptSolver(SolverBase):
    """Solves a continuous Pyomo NLP in this process, with the IPOPT in CasADi's wheel."""

    CONFIG = SolverConfig()
    engine: ClassVar[type[Engine]] = CasadiIpopt

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """IPOPT's version, where CasADi ships its headers."""
        return _shipped_version()

    def solve(self, model: Any, **keys: Any) -> Results:
        results, began = Results(), perf_counter()
        results.timing_info.start_timestamp = datetime.now(UTC)
        config = self.config(value=keys, preserve_implicit=True)
        config.timer = config.timer or HierarchicalTimer()
        with self._job(model, config) as job:
            answer = answer_from_starts(job, self._answer)
            StaleFlagManager.mark_all_as_stale()
            if answer.status == FAILED_CHECK:
                cache_of(model).forget()
                logger.warning("%s rejects its answer: %s", self.name, answer.reason)
            self._warn(job, answer)
            self._report(job, answer, results)
            message = results.extra_info.message
            optimal = results.solution_status == SolutionStatus.optimal
            if config.raise_exception_on_nonoptimal_result and not optimal:
                raise NoOptimalSolutionError(f"{message}. {NoOptimalSolutionError.default_message}")
            if config.load_solutions:
                self._load(answer, results)
        results.timing_info.wall_time = perf_counter() - began
        return results

    def _job(self, model: Any, config: Any) -> Job:
        return Job(model, config, self.engine, given_options(config.solver_options.value()))

    def _answer(self, job: Job) -> Answer:
        translation = job.translate()
        self._refuse_unfit(translation)
        numbers = translation.numbers(job.warm)
        if answer := settled_already(job, translation, numbers):
            return answer
        return self._optimise(job, translation, with_closing_slack(job, translation, numbers))

    def _refuse_unfit(self, translation: Translation) -> None:
        refuse_discrete(translation)

    def _optimise(self, job: Job, translation: Translation, numbers: Numbers) -> Answer:
        return conclude(job, translation, numbers, first_descent(job, translation, numbers))

    def _warn(self, job: Job, answer: Answer) -> None:
        """Log the job's warnings, and put them at the head of the answer's reason."""
        point = answer.point if answer.feasible else None
        if point and (warning := meaningless_policy(job.machines, answer.translation, point)):
            job.warn(warning)
        for warning in job.warnings:
            logger.warning("%s: %s", self.name, warning)
        answer.reason = "; ".join(filter(None, [*job.warnings, answer.reason])) or None

    def _load(self, answer: Answer, results: Results) -> None:
        if answer.point is None:
            raise NoSolutionError(
                f"{results.extra_info.message}. {NoSolutionError.default_message}"
            )
        results.solution_loader.load_solution()

    def _report(self, job: Job, answer: Answer, results: Results) -> None:
        condition = _CONDITIONS.get(answer.status, TerminationCondition.error)
        results.termination_condition = condition
        results.solution_status = _solution_status(answer, condition)
        results.incumbent_objective = answer.objective
        results.solution_loader = Loader(answer.translation, answer.point)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config = job.config
        if answer.reason:
            job.log.write(f"{answer.status}: {answer.reason}\n")
        results.solver_log = job.log.text
        results.timing_info.build_time = job.build_time
        results.timing_info.timer = job.config.timer
        info = {
            "status": answer.status,
            "message": f"{answer.status}: {answer.reason}" if answer.reason else answer.status,
            "iterations": job.iterations,
            "iteration_count": job.iterations,  # Pyomo's own name for it
            "evaluations": job.evaluations,
            "rebuilt": job.rebuilt,
        }
        for name, value in (info | answer.extra).items():
            results.extra_info[name] = value


class CyipoptSolver(IpoptSolver):
    """The same, through the official cyipopt package."""

    CONFIG = SolverConfig()
    engine = Cyipopt

    def available(self) -> Availability:
        return Availability.FullLicense if self.version() else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        try:
            return tuple(import_cyipopt().IPOPT_VERSION)
        except Unavailable:
            return ()


def _solution_status(answer: Answer, condition: TerminationCondition) -> SolutionStatus:
    if answer.point is None:
        return SolutionStatus.noSolution
    if answer.feasible:
        converged = condition == TerminationCondition.convergenceCriteriaSatisfied
        return SolutionStatus.optimal if converged else SolutionStatus.feasible
    infeasible = condition == TerminationCondition.locallyInfeasible
    return SolutionStatus.infeasible if infeasible else UNKNOWN_SOLUTION


@cache
def _shipped_version() -> tuple[int, ...]:
    header = Path(ca.__file__).parent / "include/coin-or/IpoptConfig.h"
    found = header.exists() and re.search(r'IPOPT_VERSION "([\d.]+)"', header.read_text())
    return tuple(map(int, found[1].split("."))) if found else ()
