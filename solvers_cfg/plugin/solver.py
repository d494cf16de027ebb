"""The Pyomo solvers `stlemq.ipopt` and `stlemq.cyipopt`, for any continuous NLP."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.component import ActiveComponent

from stlemq_model.core.errors import InputError, Unavailable
from stlemq_model.formulations.pyomo_block import EmqBlockData, following_inputs
from stlemq_model.solvers_cfg.engines.cyipopt_engine import Cyipopt, import_cyipopt
from stlemq_model.solvers_cfg.engines.nlp import CasadiIpopt, Engine, Numbers, Outcome
from stlemq_model.solvers_cfg.settings import Options, defaults

from .program import Program
from .values import Loader, Translation

IPOPT, CYIPOPT = "stlemq.ipopt", "stlemq.cyipopt"

_CONDITIONS = {
    "Solve_Succeeded": TerminationCondition.convergenceCriteriaSatisfied,
    "Solved_To_Acceptable_Level": TerminationCondition.convergenceCriteriaSatisfied,
    "Feasible_Point_Found": TerminationCondition.convergenceCriteriaSatisfied,
    "Infeasible_Problem_Detected": TerminationCondition.locallyInfeasible,
    "Inconsistent_Bounds": TerminationCondition.provenInfeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
    "User_Requested_Stop": TerminationCondition.interrupted,
    "Maximum_Iterations_Exceeded": TerminationCondition.iterationLimit,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
}
# With blocks the barrier starts small, and about one plan in 500 then loses its way. A second run
# from where it stopped tells that from a plan that is really infeasible. Under a time limit there
# is no second run, as it would get the whole limit again.
_LOST = ("Infeasible_Problem_Detected", "Restoration_Failed", "Error_In_Step_Computation")
_STATUSES = {
    TerminationCondition.convergenceCriteriaSatisfied: SolutionStatus.optimal,
    TerminationCondition.locallyInfeasible: SolutionStatus.infeasible,
    TerminationCondition.provenInfeasible: SolutionStatus.infeasible,
}
_UNDERSTOOD = {
    pyo.Block,
    pyo.Objective,
    pyo.Constraint,
    pyo.Suffix,
    pyo.BuildAction,
    pyo.BuildCheck,
}
_programs: WeakKeyDictionary[Any, Program] = WeakKeyDictionary()


class IpoptSolver(SolverBase):
    """Solves a continuous Pyomo NLP in this process, with the IPOPT in CasADi's wheel."""

    engine: ClassVar[type[Engine]] = CasadiIpopt

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """IPOPT's version, where CasADi ships its headers."""
        header = Path(ca.__file__).parent / "include/coin-or/IpoptConfig.h"
        found = header.exists() and re.search(r'IPOPT_VERSION "([\d.]+)"', header.read_text())
        return tuple(map(int, found[1].split("."))) if found else ()

    def solve(self, model: Any, **keys: Any) -> Results:
        config = self.config(value=keys, preserve_implicit=True)
        results, began = Results(), perf_counter()
        results.timing_info.start_timestamp = datetime.now(UTC)
        machines = [b for b in model.block_data_objects(active=True) if isinstance(b, EmqBlockData)]
        options = _options(config, ["blocks"] if machines else [])
        warm = options.get("warm_start_init_point") == "yes"
        with PauseGC(), following_inputs(machines, warm):
            translation, rebuilt = _translate(model, machines)
            program, (numbers, feasible) = translation.program, translation.numbers(warm)
            needed = feasible and program.variables
            engine = program.nlp.engine(self.engine, options) if needed else None
            results.timing_info.build_time = perf_counter() - began
            with _echo(config.tee):
                outcome = engine.solve(numbers) if engine else _as_is(program, numbers, feasible)
                if engine and machines and outcome.status in _LOST and not config.time_limit:
                    outcome = outcome.then(engine.solve(numbers._replace(x0=outcome.x)))

            condition = _CONDITIONS.get(outcome.status, TerminationCondition.error)
            results.termination_condition = condition
            results.solution_status = _STATUSES.get(condition, SolutionStatus.unknown)
            results.solver_name, results.solver_version = self.name, self.version()
            results.solver_config = config
            results.incumbent_objective = outcome.f / translation.rows[0]
            results.solution_loader = Loader(translation, numbers, outcome)
            for name in ("status", "iterations", "evaluations"):
                results.extra_info[name] = getattr(outcome, name)
            results.extra_info["rebuilt"] = rebuilt
            optimal = results.solution_status == SolutionStatus.optimal
            if config.raise_exception_on_nonoptimal_result and not optimal:
                raise NoOptimalSolutionError
            if config.load_solutions:
                results.solution_loader.load_solution()
        results.timing_info.wall_time = perf_counter() - began
        return results


class CyipoptSolver(IpoptSolver):
    """The same, through the official cyipopt package."""

    engine = Cyipopt

    def available(self) -> Availability:
        return Availability.FullLicense if self.version() else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        try:
            return tuple(import_cyipopt().IPOPT_VERSION)
        except Unavailable:
            return ()


def _translate(model: Any, machines: Sequence[EmqBlockData]) -> tuple[Translation, bool]:
    """The model as an NLP, and whether its expressions had to be read again."""
    if not model.active:
        raise InputError(f"{model.name} is deactivated, so there is nothing to solve")
    objective, constraints = _active_rows(model)
    parts = objective, constraints, [gap for machine in machines for gap in machine._kept_gaps()]
    if rebuilt := model not in _programs or not _programs[model].describes(*parts):
        _programs[model] = Program(*parts)
    return Translation(model, _programs[model], objective, machines), rebuilt


def _active_rows(model: Any) -> tuple[Any, list[Any]]:
    """The objective, if there is one, and the constraints. Refuses what IPOPT would ignore."""
    for kind in model.collect_ctypes(active=True) - _UNDERSTOOD:
        if issubclass(kind, ActiveComponent):
            raise InputError(
                f"the model has an active {kind.__name__}, which this solver cannot take; "
                "transform or deactivate it first"
            )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives[:5])
        raise InputError(f"the model has {len(objectives)} active objectives ({names}); keep one")
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    return (objectives[0] if objectives else None), constraints


def _options(config: Any, layers: Sequence[str]) -> Options:
    options = defaults("pyomo-ipopt", *layers) | {"print_level": 5 if config.tee else 0}
    if config.time_limit is not None:
        options["max_wall_time"] = max(float(config.time_limit), 1e-9)
    return options | dict(config.solver_options.value())


@contextlib.contextmanager
def _echo(streams: Sequence[Any]) -> Iterator[None]:
    """Send IPOPT's log, which cyipopt writes from C, to the `tee` streams."""
    with (
        capture_output(TeeStream(*streams), capture_fd=True)
        if streams
        else contextlib.nullcontext()
    ):
        yield


def _as_is(program: Program, numbers: Numbers, feasible: bool) -> Outcome:
    """The outcome where there is nothing for IPOPT to decide."""
    value = float(program.nlp.f(numbers.x0, numbers.p))
    status = "Solve_Succeeded" if np.isfinite(value) else "Invalid_Number_Detected"
    status = status if feasible else "Inconsistent_Bounds"
    return Outcome(status, numbers.x0, value, 0 * numbers.x0, np.zeros(len(numbers.lbg)))


class _Legacy(LegacySolverWrapper):
    """What `pyomo.environ.SolverFactory` hands out."""

    def solve(self, model: Any, *args: Any, warmstart: bool = False, **keys: Any) -> Any:
        # Pyomo's wrapper would keep one call's options and time limit for all later calls.
        options, limit = self.options.value(), self.config.time_limit
        if logfile := keys.pop("logfile", None):
            self.options.set_value(options | {"output_file": str(logfile), "file_print_level": 5})
        if warmstart:
            self.options["warm_start_init_point"] = "yes"
        try:
            return super().solve(model, *args, **keys)
        finally:
            self.options.reset()
            self.options.set_value(options)
            self.config.time_limit = limit

    def warm_start_capable(self) -> bool:
        return True

    def _map_results(self, model: Any, results: Results) -> Any:
        legacy, solution = super()._map_results(model, results)
        legacy.solver.termination_message = legacy.solver.message = results.extra_info["status"]
        legacy.solver.build_time = results.timing_info.build_time
        for name in ("iterations", "evaluations", "rebuilt"):
            setattr(legacy.solver, name, results.extra_info[name])
        return legacy, solution


for _name, _solver in ((IPOPT, IpoptSolver), (CYIPOPT, CyipoptSolver)):
    _legacy = type(f"Legacy{_solver.__name__}", (_Legacy, _solver), {})
    SolverFactory.register(_name, doc=_solver.__doc__)(_solver, _legacy)
