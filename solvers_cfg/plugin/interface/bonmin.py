"""The Pyomo solver `stlemq.bonmin`, for models with binary and integer variables."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.config import BranchAndBoundConfig

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.solvers_cfg.engines.bonmin import FAILED, SOLVED, bonmin_options, branch
from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome
from stlemq_model.solvers_cfg.engines.options import type_of
from stlemq_model.solvers_cfg.multistart.restarts import holding, restart_options
from stlemq_model.solvers_cfg.plugin.answer import Answer, checked, conclude, descend, failure
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.job import Job
from stlemq_model.solvers_cfg.settings import Options, defaults

from .multistart import SearchSolver, improved, with_search_options

_OF_THE_LOG = ("file_print_level", "option_file_name", "print_level")
_ELBOW_ROOM = 1e-9  # in a scaled row
_LEAST_GAIN = 1e-5  # Bonmin's default `cutoff_decr`: it ignores a solution that gains less


class BonminSolver(SearchSolver):
    """Solves a Pyomo MINLP with Bonmin. On a plan that is not convex it is a heuristic."""

    CONFIG = with_search_options(BranchAndBoundConfig())

    def available(self) -> Availability:
        return Availability.FullLicense if ca.has_nlpsol("bonmin") else Availability.NotFound

    def _make_job(self, model: Any, config: Any, given: Options) -> Job:
        given = {name.removeprefix("bonmin."): value for name, value in given.items()}
        for_ipopt = {name: value for name, value in given.items() if type_of(name) is not None}
        own = {name: value for name, value in given.items() if name not in for_ipopt}
        gaps = {"allowable_fraction_gap": config.rel_gap, "allowable_gap": config.abs_gap}
        own |= {name: gap for name, gap in gaps.items() if gap is not None}
        own = bonmin_options(own)
        job = Job(model, config, self.engine, for_ipopt)
        job.extra_options = own
        return job

    def _refuse_unfit(self, translation: Translation) -> None:
        """Bonmin knows only runs of whole numbers."""
        for column in np.flatnonzero(translation.discrete & translation.program.live_columns):
            variable = translation.parsed.variables[column]
            if not variable.is_integer():
                raise InputError(
                    f"{variable.name} has the domain {variable.domain}, which is neither an "
                    "interval nor a run of whole numbers; model it with integers or binaries"
                )

    def _optimise(self, job: Job, translation: Translation, numbers: Numbers) -> Answer:
        discrete = translation.discrete
        lower = np.where(discrete, np.ceil(numbers.lbx - 1e-8), numbers.lbx)
        upper = np.where(discrete, np.floor(numbers.ubx + 1e-8), numbers.ubx)
        numbers = numbers._replace(lbx=lower, ubx=upper)
        if not (discrete & (lower < upper)).any():
            return super()._optimise(job, translation, numbers)

        at_start = translation.program.nlp.rows(numbers.x0, numbers.p)[0]
        if clear := translation.clearer(at_start / translation.row_scales[0]):
            translation, numbers = clear, numbers._replace(p=clear.parameters())
        if job.options.get("bound_relax_factor") == 0:
            numbers = _with_elbow_room(translation, numbers)
        options = _options(job, translation)
        with job.timed("bonmin"):
            nlp, flags = translation.program.nlp, discrete.tolist()
            status, x = branch(nlp, numbers, flags, options, job.log.write, job.deadline)
        if x is None:
            return (
                _why_it_failed(job, translation, numbers)
                if status == FAILED
                else Answer(translation, status)
            )

        answer = _with_integers_held(job, translation, numbers, x)
        clearer = answer.translation
        if clearer.row_scales[0] != translation.row_scales[0] and status == SOLVED:
            # The objective was scaled out of sight, so the integers were chosen blindly too.
            again = self._optimise(job, clearer, clearer.numbers(warm=False))
            if again.feasible:
                return again
            status = again.status if job.out_of_time else FAILED
        if answer.feasible and status != SOLVED:
            answer.status = status
        return answer


def _why_it_failed(job: Job, translation: Translation, numbers: Numbers) -> Answer:
    """Bonmin gives no reason, but IPOPT may, on the relaxation that Bonmin begins with."""
    relaxed = descend(job, translation, numbers)
    if relaxed.converged:
        return Answer(translation, FAILED, reason="IPOPT failed on a part of the tree; see the log")
    return replace(failure(translation, numbers, relaxed), point=None)


def _options(job: Job, translation: Translation) -> Options:
    """IPOPT's options and Bonmin's. Those in the objective's units are scaled as it is."""
    ipopt = {name: value for name, value in job.options.items() if name not in _OF_THE_LOG}
    options = defaults("pyomo-bonmin", *job.layers) | ipopt | job.extra_options
    scale = float(translation.row_scales[0])
    factors = {"cutoff": scale, "cutoff_decr": abs(scale), "allowable_gap": abs(scale)}
    for name in factors.keys() & job.extra_options.keys():
        options[name] *= factors[name]
    if translation.objective_has_factor:
        options.setdefault("cutoff_decr", _LEAST_GAIN * min(abs(scale), 1))
    return options


def _with_elbow_room(translation: Translation, numbers: Numbers) -> Numbers:
    """Relax the inequalities that hold an integer, as IPOPT by default relaxes all bounds.

    With `open` at 0, `0 <= share <= 600 * open` has no interior, which IPOPT needs. Its own
    relaxation would also let the share go below 0, where the cost has a kink.
    """
    switched = np.zeros(1 + len(numbers.lbg), dtype=bool)
    for batch in translation.batches:
        switched[batch.rows[translation.discrete[batch.live_columns].any(axis=1)]] = True
    room = _ELBOW_ROOM * (switched[1:] & (numbers.lbg < numbers.ubg))
    return numbers._replace(lbg=numbers.lbg - room, ubg=numbers.ubg + room)


def _with_integers_held(job: Job, translation: Translation, numbers: Numbers, x: Array) -> Answer:
    """Bonmin's solution, polished by IPOPT, which also gives the duals that Bonmin does not."""
    discrete = translation.discrete
    x = np.where(discrete, np.round(x), x)
    held = holding(numbers._replace(x0=x), np.flatnonzero(discrete))
    value = translation.program.nlp.rows(x, numbers.p)[0]
    as_found = Outcome(SOLVED, x, value, np.full(len(x), np.nan), np.full(len(held.lbg), np.nan))
    # Its rows are met only to Bonmin's tolerances, which can make its objective look better.
    good_enough = value + 1e-4 * max(abs(value), 1)
    near = restart_options(job)
    for changes in (near, near | {"mu_strategy": "adaptive"}, {}):
        polished = descend(job, translation, held, **changes)
        if polished.converged and polished.f <= good_enough:
            answer = conclude(job, translation, held, polished)
            if answer.feasible:
                return improved(job, answer, job.config.max_restarts)
        if job.out_of_time:
            break
    answer = checked(job, translation, held, as_found)[0]
    answer.reason = answer.reason or "IPOPT could not polish Bonmin's solution, so it has no duals"
    return answer
