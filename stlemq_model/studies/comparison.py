"""Every solver on the same plants from the same start."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from stlemq_model.core.box import box_of
from stlemq_model.core.errors import InputError, Unavailable
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.results import Record, tabulate
from stlemq_model.core.search import search_plant, typical_policy
from stlemq_model.files.documents import Settings
from stlemq_model.solvers_cfg.registry import require_solver, solver_names

from .solution import Solution
from .solving import checked_start, solve, solver_settings

AT_BEST = 1e-6  # a gap below this is the same minimum


@dataclass(frozen=True)
class Row(Record):
    """One solver on one plant."""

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


class Comparison(list[Row]):
    """The rows of a comparison."""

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
    """A row for each solver on one plant or on many, also for one that fails or is missing.

    All run as local solvers from `start`; by default from the middle of each plant's box.
    """
    several = isinstance(plant, Iterable) and not isinstance(plant, Plant | str | dict)
    plants = [require_plant(each) for each in (plant if several else [plant])]
    chosen = [solvers] if isinstance(solvers, str) else solvers
    names = solver_names() if chosen is None else [require_solver(name) for name in chosen]
    tables, rows = solver_settings(settings), Comparison()
    for index, each in enumerate(plants):
        p, rule = parameters_of(each), fixed_rule(structure_of(each))
        middle = tuple(map(float, typical_policy(rule, p, box_of(p))))
        begin = checked_start(each, middle if start is None else start)
        solutions = [_try(each, name, begin, tables) for name in names]
        costs = [s.cost_rate for s in solutions if not math.isnan(s.cost_rate)]
        best = min([search_plant(each, box_of(p))[0].cost_rate, *costs])
        for s in solutions:
            gap = (s.cost_rate - best) / (abs(best) or 1)
            shared = {
                name: getattr(s, name) for name in Row.__annotations__.keys() - {"plant", "gap"}
            }
            rows.append(Row(plant=index, gap=gap, **shared))
    return rows


def _try(plant: Plant, solver: str, start: Sequence[float], settings: Settings) -> Solution:
    try:
        return solve(plant, solver=solver, start=start, settings=settings)
    except Unavailable as error:
        return Solution(solver=solver, status="unavailable", message=str(error))
    except InputError:
        raise  # a misspelt option is the caller's to mend
    except Exception as error:  # anything may come out of someone else's solver
        return Solution(solver=solver, status="failed", message=f"{type(error).__name__}: {error}")
