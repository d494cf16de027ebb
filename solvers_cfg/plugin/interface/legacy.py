"""Our solvers as `pyomo.environ.SolverFactory` hands them out.

Pyomo's own wrapper would keep one call's options for all later calls, refuse `logfile`, and drop
the solution of a model that has no objective.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.label import NumericLabeler
from pyomo.repn.plugins.nl_writer import NLWriter

from stlemq_model.core.errors import InputError, brief
from stlemq_model.formulations.pyomo.compat import attach_solution, legacy_results
from stlemq_model.solvers_cfg.plugin.answer import UNPROVEN, Answer

from .loader import Loader

# Keywords about a solver that is a separate program, and about the NL file that Pyomo would write
# for it. None of them changes the problem, and here they have no effect.
_WITHOUT_EFFECT = {
    *("executable", "validate", "available", "use_signal_handling", "keepfiles", "solnfile"),
    *("solver_io", "io_options", "writer_config", *NLWriter.CONFIG),
    *("output_fixed_variable_bounds", "include_all_variable_bounds"),  # of the former NL writer
}
_ONLY_WARNINGS = ("infeasible", "unbounded", "maxIterations", "maxTimeLimit")


class Legacy(LegacySolverWrapper):
    """Mixed in before a solver of the newer interface."""

    def __init__(self, **keys: Any) -> None:
        super().__init__(**{name: keys[name] for name in keys if name not in _WITHOUT_EFFECT})

    def solve(
        self,
        model: Any,
        tee: bool = False,
        load_solutions: bool = True,
        logfile: Any = None,
        solnfile: Any = None,
        timelimit: float | None = None,
        report_timing: bool = False,
        *,
        suffixes: Iterable[str] | None = None,
        options: Mapping[str, Any] | str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        options_string: str = "",
        warmstart: bool = False,
        **keys: Any,
    ) -> Any:
        if options is not None and solver_options is not None:
            raise ValueError("give either 'options' or 'solver_options', not both")
        merged = self.options.value() | _parsed(options_string)
        given = options or solver_options or {}
        merged |= _parsed(given) if isinstance(given, str) else dict(given.items())
        if logfile:
            merged["output_file"] = logfile
        if warmstart:
            merged["warm_start_init_point"] = "yes"
        for name in suffixes or ():
            if model.component(name) is None:
                model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))

        settings = {"raise_exception_on_nonoptimal_result": False}
        settings |= {name: keys[name] for name in keys if name not in _WITHOUT_EFFECT}
        own: dict[str, Any] = {"tee": tee, "load_solutions": load_solutions}
        if timelimit is not None:
            own["time_limit"] = timelimit
        results = super(LegacySolverWrapper, self).solve(
            model, solver_options=merged, **(settings | own)
        )
        if report_timing:
            print(results.timing_info.timer)
        return self._as_legacy(model, results, load_solutions)

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: Any) -> None:
        """Takes text such as "tol=1e-6 max_iter=50" or a mapping, as Pyomo's older solvers do."""
        if isinstance(options, str):
            self.options.update(_parsed(options))
        elif hasattr(options, "value"):
            super().set_options(options)
        else:
            self.options.update(dict(options))

    def _load(self, answer: Answer, results: Results) -> None:
        """With no point to load, this interface returns its status and does not raise."""
        if answer.point is not None:
            results.solution_loader.load_solution()

    def _as_legacy(self, model: Any, results: Results, loaded: bool) -> Any:
        legacy, solution = legacy_results(self, model, results)
        for name, value in results.extra_info.value().items():
            if name != "status":
                setattr(legacy.solver, name, value)
        if legacy.problem.lower_bound is None:  # tools do sums with these
            legacy.problem.lower_bound = -math.inf
        if legacy.problem.upper_bound is None:
            legacy.problem.upper_bound = math.inf
        if results.extra_info.status == UNPROVEN:  # the newer interface has no word for it
            legacy.solver.termination_condition = pyo.TerminationCondition.feasible
            legacy.solver.status = pyo.SolverStatus.warning
        legacy.solver.name = self.name
        legacy.solver.termination_message = legacy.solver.message
        legacy.solver.build_time = results.timing_info.build_time
        legacy.solver.time = legacy.solver.wallclock_time = results.timing_info.wall_time
        legacy.timing_info = results.timing_info.value()
        if not results.solution_loader.get_number_of_solutions():
            return legacy
        symbols = _fill(solution, results.solution_loader)
        if results.incumbent_objective is not None:
            objective = symbols.getSymbol(results.solution_loader.objective)
            solution.objective[objective] = {"Value": results.incumbent_objective}
        if not loaded:
            attach_solution(legacy, solution, symbols)
        elif hasattr(model, "solutions"):  # `pyomo solve` and `store_to` look for it there
            model.solutions.clear(clear_symbol_maps=False)
            model.solutions.add_symbol_map(symbols)
            model.solutions.add_solution(solution, id(symbols))
        return legacy


class AsExecutable(Legacy):
    """Under another solver's name. Its users expect the statuses that an executable gives."""

    def _as_legacy(self, model: Any, results: Results, loaded: bool) -> Any:
        legacy = super()._as_legacy(model, results, loaded)
        # `load_from` refuses a result whose status is an error.
        if str(legacy.solver.termination_condition) in _ONLY_WARNINGS:
            legacy.solver.status = pyo.SolverStatus.warning
        return legacy


def _fill(solution: Any, loader: Loader) -> Any:
    """Put the values and suffixes into `solution`, and return the symbols that they stand under."""
    symbols = pyo.SymbolMap(NumericLabeler("x"))
    entries = ComponentMap((v, {"Value": value}) for v, value in loader.get_vars().items())
    for suffix, values in loader.suffix_values():
        key = suffix.local_name[0].upper() + suffix.local_name[1:]
        for component, value in values.items():
            entries.setdefault(component, {})[key] = value
    for component, entry in entries.items():
        table = solution.variable if "Value" in entry else solution.constraint
        table[symbols.getSymbol(component)] = entry
    return symbols


def _parsed(text: str) -> dict[str, str]:
    pairs = [word.partition("=") for word in text.split()]
    if not all(name and value for name, _, value in pairs):
        raise InputError(f"options = {brief(text)}: must be words of the form name=value")
    return {name: value for name, _, value in pairs}
