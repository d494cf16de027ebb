"""The Pyomo solver `stlemq.bonmin`, for models with binary and integer variables."""

from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.config import BranchAndBoundConfig

from stlemq_model.core.errors import InputError
from stlemq_model.solvers_cfg.engines.bonmin import bonmin_options
from stlemq_model.solvers_cfg.engines.nlp import Numbers
from stlemq_model.solvers_cfg.engines.options import read_option_file, type_of
from stlemq_model.solvers_cfg.plugin.answer import Answer
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.integers import solve_with_integers
from stlemq_model.solvers_cfg.plugin.job import Job
from stlemq_model.solvers_cfg.settings import Options

from .multistart import SearchSolver, improved, with_search_options

_OPTION_FILE, _PREFIX = "bonmin.opt", "bonmin."  # Bonmin looks for it in the working folder


class BonminSolver(SearchSolver):
    """Solves a Pyomo MINLP with Bonmin. On a plan that is not convex it is a heuristic."""

    CONFIG = with_search_options(BranchAndBoundConfig())

    def available(self) -> Availability:
        return Availability.FullLicense if ca.has_nlpsol("bonmin") else Availability.NotFound

    def _job(self, model: Any, config: Any) -> Job:
        """The caller's options go over those in Bonmin's file, and those over IPOPT's file."""
        given = _without_prefix(config.solver_options.value())
        if "option_file_name" not in given and Path(_OPTION_FILE).is_file():
            given = _without_prefix(read_option_file(_OPTION_FILE)) | given
        config.solver_options = given
        return super()._job(model, config)

    def _make_job(self, model: Any, config: Any, given: Options) -> Job:
        given = _without_prefix(given)
        for_ipopt = {name: value for name, value in given.items() if type_of(name) is not None}
        own = bonmin_options({name: given[name] for name in given if name not in for_ipopt})
        gaps = {"allowable_fraction_gap": config.rel_gap, "allowable_gap": config.abs_gap}
        job = Job(model, config, self.engine, for_ipopt)
        job.bonmin_options = own | {name: gap for name, gap in gaps.items() if gap is not None}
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
        return solve_with_integers(
            job, translation, numbers, lambda first: improved(job, first, job.config.max_restarts)
        )


def _without_prefix(options: Options) -> Options:
    """As in Bonmin, a name with the prefix goes over the same name without it."""
    prefixed = {k.removeprefix(_PREFIX): v for k, v in options.items() if k.startswith(_PREFIX)}
    return {name: options[name] for name in options if not name.startswith(_PREFIX)} | prefixed
