"""The Pyomo solver `stlemq.search`."""

from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.config import SolverConfig

from stlemq_model.core.errors import whole_number
from stlemq_model.solvers_cfg.engines.nlp import Numbers
from stlemq_model.solvers_cfg.engines.options import typed
from stlemq_model.solvers_cfg.multistart.restarts import Search
from stlemq_model.solvers_cfg.multistart.subproblems import find_subproblems
from stlemq_model.solvers_cfg.plugin.answer import Answer, conclude
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.job import Job, given_options
from stlemq_model.solvers_cfg.settings import Options

from .solver import IpoptSolver


def _count(value: Any) -> int:
    return whole_number("max_restarts", typed("max_restarts", value, int, "stlemq.search"), 0)


def with_search_options(config: Any) -> Any:
    description = "The most restarts. Without it the effort is bounded by the size of the plan."
    config.declare("max_restarts", ConfigValue(domain=_count, description=description))
    return config


class SearchSolver(IpoptSolver):
    """stlemq.ipopt, restarted from the machines' other local minima. A search, not a proof."""

    CONFIG = with_search_options(SolverConfig())

    def _job(self, model: Any, config: Any) -> Job:
        given = given_options(config.solver_options.value())
        if "max_restarts" in given:
            config.max_restarts = _count(given.pop("max_restarts"))
        return self._make_job(model, config, given)

    def _make_job(self, model: Any, config: Any, given: Options) -> Job:
        return Job(model, config, self.engine, given)

    def _answer(self, job: Job) -> Answer:
        answer = super()._answer(job)
        if not answer.extra:  # there was nothing to search
            _report(answer, answer, 0, "time_limit" if job.out_of_time else "no_better_move")
        return answer

    def _optimise(self, job: Job, translation: Translation, numbers: Numbers) -> Answer:
        return improved(job, super()._optimise(job, translation, numbers), job.config.max_restarts)


def improved(job: Job, first: Answer, max_restarts: int | None) -> Answer:
    """The best answer that the search finds from `first`, with its report in `extra`."""
    best, restarts, ended = first, 0, "no_better_move"
    translation = first.translation
    if first.objective is not None and first.run is not None:
        numbers, outcome = first.run
        if subproblems := find_subproblems(job.machines, translation, numbers):
            search = Search(job, translation, numbers, subproblems, outcome, max_restarts)
            with job.timed("search"):
                ended, restarts = search.run(), search.restarts
                search.polish()
            for better in reversed(search.improvements):
                answer = conclude(job, translation, *better)
                if answer.objective is not None and _gain(first, answer) > 0:
                    best = answer
                    break
    _report(first, best, restarts, ended)
    gain = best.extra["gain"]
    if gain is not None and job.machines:
        best.reason = (
            f"the search gained {gain:.6g} on the first run's {first.objective:.10g} in {restarts} "
            f"restarts ({ended.replace('_', ' ')}); it is a search, not a proof"
        )
    return best


def _report(first: Answer, best: Answer, restarts: int, ended: str) -> None:
    best.extra |= {
        "first_objective": first.objective,
        "gain": None if first.objective is None else _gain(first, best),
        "restarts": restarts,
        "search_ended": ended,
    }


def _gain(first: Answer, other: Answer) -> float:
    """By how much `other` is better, in the objective's units."""
    assert first.objective is not None
    assert other.objective is not None
    difference = first.objective - other.objective
    return difference if first.translation.row_scales[0] > 0 else 0.0 - difference
