"""Every solver on the same plants from the same start."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

from stlemq_model.core.box import Policy, box_of_plant
from stlemq_model.core.errors import InputError, Unavailable
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.results import Record, tabulate
from stlemq_model.core.search import OutOfReach, search_plant, typical_policy
from stlemq_model.files.documents import Settings
from stlemq_model.solvers_cfg.registry import require_solver, solver_names

from .solution import Solution
from .solving import checked_start, solve, solver_settings

AT_BEST = 1e-6  # a gap below this is the same minimum


@dataclass(frozen=True)
class SolverRun(Record):
    """One solver on one plant. The fields are those of its `Solution`, with `plant` and `gap`."""

    plant: int  # its position among the plants compared
    solver: str
    status: str
    rate: float
    threshold: float
    cost_rate: float
    gap: float  # to the best cost rate that any solver or the search found, relative
    kkt_residual: float
    iterations: int | None
    evaluations: int | None
    build_time: float  # seconds
    solve_time: float
    message: str
    safety_stock: float = 0.0


class Comparison(list[SolverRun]):
    """A list with one row for each solver on each plant, as `compare` returns it."""

    def to_dict(self) -> dict[str, Any]:
        """The `rows` and their `summary`, as plain dicts, lists and numbers."""
        return {"rows": [row.to_dict() for row in self], "summary": self.summary()}

    def summary(self) -> list[dict[str, Any]]:
        """For each solver: how often it converged and reached the best minimum, and how fast."""
        lines = []
        for solver in dict.fromkeys(row.solver for row in self):
            rows = [row for row in self if row.solver == solver]
            solved = [row for row in rows if row.status == "optimal"]
            line: dict[str, Any] = {"solver": solver, "plants": len(rows)}
            line["success_rate"] = len(solved) / len(rows)
            line["best_rate"] = sum(row.gap <= AT_BEST for row in solved) / len(rows)
            for name in ("iterations", "build_time", "solve_time"):
                values = [v for row in solved if (v := getattr(row, name)) is not None]
                line[f"median_{name}"] = median(values) if values else None
            lines.append(line)
        return lines

    def __str__(self) -> str:
        if not self or self[0].plant != self[-1].plant:
            return tabulate(self.summary()) if self else ""
        lines = []
        for row in self:
            line = {k: v for k, v in row.to_dict().items() if k not in ("plant", "message")}
            line |= {name: float(f"{line[name]:.1e}") for name in ("gap", "kkt_residual")}
            if not any(other.safety_stock > 0 for other in self):
                del line["safety_stock"]
            times = {f"{name}_ms": line.pop(f"{name}_time") for name in ("build", "solve")}
            lines.append(line | {name: round(1e3 * time, 1) for name, time in times.items()})
        notes = [f"{row.solver}: {row.message}" for row in self if row.status != "optimal"]
        return "\n".join([tabulate(lines), *notes])


def compare(
    plant: Plant | Iterable[Plant],
    *,
    solvers: Iterable[str] | None = None,
    start: Sequence[float] | None = None,
    settings: Settings | None = None,
) -> Comparison:
    """A row for each solver on one plant or on many, also for one that fails.

    All run as local solvers from `start`; by default from the middle of each plant's box. One that
    is not installed, or cannot take a plant, gets the status "unavailable" and says why.

    Args:
        plant: One plant, or several.
        solvers: Their names; by default all, those from `register_solver` included.
        start: The (rate, threshold) to begin at, with a free safety stock as a third entry.
        settings: A settings file or a dict, with one table of options for each solver.

    Returns:
        A list of rows that prints as a table, with `summary()` and `to_dict()`. A row's `gap` is
        its relative distance from the best cost rate that was found, and times are in seconds.

    Raises:
        InputError: If a solver or an option is unknown, or the start is outside a plant's limits.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant(gamma=2, holding=0.01)
        >>> rows = emq.compare(plant, solvers=["ipopt", "algorithm1"], start=(800, 5000))
        >>> [(row.solver, round(row.cost_rate, 2)) for row in rows]
        [('ipopt', 4277.6), ('algorithm1', 4277.6)]
    """
    several = isinstance(plant, Iterable) and not isinstance(plant, Plant | str | dict)
    plants = [require_plant(each) for each in (plant if several else [plant])]
    trials = run_trials(plants, solvers, start, settings)
    return Comparison(row for trial in trials for row in trial.rows)


class Trial(NamedTuple):
    """Every solver on one plant."""

    start: Policy
    solutions: list[Solution]
    rows: list[SolverRun]


def run_trials(
    plants: list[Plant],
    solvers: Iterable[str] | None,
    start: Sequence[float] | None,
    settings: Settings | None,
) -> Iterator[Trial]:
    chosen = [solvers] if isinstance(solvers, str) else solvers
    names = solver_names() if chosen is None else [require_solver(name) for name in chosen]
    tables = solver_settings(settings)
    from_solution = SolverRun.__annotations__.keys() - {"plant", "gap"}
    for index, plant in enumerate(plants):
        box = box_of_plant(plant)
        middle = typical_policy(fixed_rule(structure_of(plant)), parameters_of(plant), box)
        begin = checked_start(plant, tuple(map(float, middle)) if start is None else start)
        solutions = [_try(plant, name, begin, tables) for name in names]
        searched = search_plant(plant, box)[0]
        costs = [solution.cost_rate for solution in solutions if _is_feasible(solution, plant)]
        best = math.nan if isinstance(searched, OutOfReach) else min([searched.cost_rate, *costs])
        rows = []
        for solution in solutions:
            gap = (solution.cost_rate - best) / (abs(best) or 1)
            shared = {name: getattr(solution, name) for name in from_solution}
            rows.append(SolverRun(plant=index, gap=gap, **shared))
        yield Trial(begin, solutions, rows)


def _is_feasible(solution: Solution, plant: Plant) -> bool:
    at = solution.evaluation
    return bool(at and at.fill_rate >= (plant.min_fill_rate or 0) and not math.isnan(at.cost_rate))


def _try(plant: Plant, solver: str, start: Sequence[float], settings: Settings) -> Solution:
    try:
        return solve(plant, solver=solver, start=start, settings=settings)
    except Unavailable as error:
        return Solution(solver=solver, status="unavailable", message=str(error))
    except InputError:
        raise  # a misspelt option is the caller's to mend
    except Exception as error:  # anything may come out of someone else's solver
        return Solution(solver=solver, status="failed", message=f"{type(error).__name__}: {error}")
