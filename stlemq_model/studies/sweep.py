"""Solving many plants: those of one layout together, and batches of them side by side."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from stlemq_model.core.box import Policy, box_of
from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.evaluation import evaluations
from stlemq_model.core.garbage import collector_paused
from stlemq_model.core.integration.layout import stacked
from stlemq_model.core.integration.rules import FixedRule, fixed_rule
from stlemq_model.core.parameters import stack, structure_of
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.progress import progress
from stlemq_model.core.search import MOST_AT_ONCE, Minimum, OutOfReach, batches, search
from stlemq_model.core.variables import Form, Region, numeric_derivatives, point_of
from stlemq_model.solvers_cfg.p1.optimality import KKT_TOLERANCE, Lagrangian

from .advice import out_of_reach_messages
from .solution import SharedCheck, Solution, edge_message
from .solving import solve

PlantOrError = Plant | Mapping[str, Any] | InputError
Report = Callable[[str], None]


def solve_many(
    plants: Iterable[Plant | Mapping[str, Any]], executor: Executor | None = None
) -> list[Solution]:
    """The best policy of each plant, in order, as `solve` finds it but far faster.

    Plants of the same two families are searched together, whatever their shapes.

    Args:
        plants: Plants, or the dicts that `Plant.from_dict` reads.
        executor: Any `concurrent.futures` executor, or a Dask client, to share out the work.

    Returns:
        A solution for each plant. One that is not valid gets the status "invalid", with the reason
        in `message`. One whose `min_fill_rate` is out of reach gets "infeasible".

    Raises:
        InputError: `plants` is not a collection of plants.

    Example:
        >>> import stlemq_model as emq
        >>> plants = [emq.paper.plant(gamma=shape, holding=0.05) for shape in (1, 2)]
        >>> [round(found.threshold) for found in emq.solve_many(plants)]
        [3396, 3405]
        >>> emq.solve_many([{"demand_rate": 300}])[0].status
        'invalid'
    """
    if isinstance(plants, Plant | Mapping | str) or not isinstance(plants, Iterable):
        raise InputError(f"plants = {brief(plants)}: must be a list of plants")
    scenarios = list(plants)
    found: dict[int, Solution] = {}
    with progress() as report:
        for batch in solved_batches(scenarios, executor, report):
            SharedCheck(batch.values())
            found |= batch
            report(f"Solved {len(found):,} of {len(scenarios):,} plants")
    return [found[i] for i in range(len(scenarios))]


def solved_batches(
    scenarios: Sequence[PlantOrError],
    executor: Executor | None,
    report: Report,
    checked: bool = False,
) -> Iterator[dict[int, Solution]]:
    """Solutions by position, a batch at a time, so that a caller can keep what is finished.

    With `checked`, whoever solves a batch works out its warnings too.
    """
    plants, invalid = {}, {}
    for i, scenario in enumerate(scenarios):
        try:
            if isinstance(scenario, InputError):
                raise scenario
            given = Plant.from_dict(scenario) if isinstance(scenario, Mapping) else scenario
            plants[i] = require_plant(given)
        except InputError as error:
            invalid[i] = Solution(message=str(error))
    yield invalid

    share = max(50, math.ceil(len(plants) / 16))  # so that every worker gets several
    size = min(MOST_AT_ONCE, share) if executor else MOST_AT_ONCE
    # Plants of like families may share a layout. Whoever solves a batch builds its rules.
    families = {i: _families(plant) for i, plant in plants.items()}
    jobs = [(batch, [plants[i] for i in batch]) for batch in batches(families, size)]
    work = _solve_and_check if checked else _solve_batch
    futures = [executor.submit(work, job) for _, job in jobs] if executor else []
    try:
        for k, (batch, job) in enumerate(jobs):
            solutions = futures[k].result() if executor else work(job, report)
            yield dict(zip(batch, solutions, strict=True))
    finally:
        for future in futures:
            if not future.done():  # Dask would cancel a later job with the same content too
                future.cancel()


def _families(plant: Plant) -> Hashable:
    """A plant's structure without its shapes."""
    settings = plant.accounting, plant.breakdowns, plant.tolerance
    return type(plant.failure), type(plant.repair), settings


def _solve_and_check(plants: list[Plant], report: Report | None = None) -> list[Solution]:
    solutions = _solve_batch(plants, report)
    SharedCheck(solutions)
    for solution in solutions:
        _ = solution.warnings  # cached, and so sent back with the solution
    return solutions


def _solve_batch(plants: list[Plant], report: Report | None = None) -> list[Solution]:
    """Build each plant's rule, and solve those of one layout and form together."""
    began = perf_counter()
    found, rules = {}, {}
    for i, plant in enumerate(plants):
        if report:
            report(f"Preparing plant {i + 1:,} of a batch of {len(plants):,}")
        try:
            rules[i] = fixed_rule(structure_of(plant))
        except InputError as error:
            found[i] = Solution(message=str(error))
    build_time = (perf_counter() - began) / len(plants)
    for group in batches({i: (rule.layout, Form.of(plants[i])) for i, rule in rules.items()}):
        if report:
            report(f"Solving plant {len(found) + 1:,} of a batch of {len(plants):,}")
        rule = stacked([rules[i] for i in group])
        found.update(
            zip(group, _solve_together([plants[i] for i in group], rule, build_time), strict=True)
        )
    return [found[i] for i in range(len(plants))]


def _solve_together(plants: list[Plant], rule: FixedRule, build_time: float) -> list[Solution]:
    """IPOPT is called only where the search fails the KKT test."""
    began = perf_counter()
    with collector_paused():  # results hold no cycles, but there are thousands
        p, form = stack(plants), Form.of(plants[0])
        box = box_of(p, form.free)
        minima = search(rule, p, box)
        policy = Policy(*np.array([found[0].policy for found in minima]).T)
        region = Region.of(rule, p, box, form)
        point = np.clip(point_of(policy, form), region.lower, region.upper)
        at = Lagrangian.at(point, region, *numeric_derivatives(rule, p, point, region.origin, form))
        figures = evaluations(rule, p._replace(safety_stock=policy.safety_stock), *policy[:2])
        solve_time = (perf_counter() - began) / len(plants)
        solutions = [
            Solution(
                rate=evaluation.rate,
                threshold=evaluation.threshold,
                safety_stock=evaluation.safety_stock,
                cost_rate=evaluation.cost_rate,
                status="optimal",
                message=edge_message(plant, named) if any(named.values()) else "",
                solver="search",
                kkt_residual=residual,
                multipliers=named,
                evaluation=evaluation,
                local_minima=tuple(found),
                build_time=build_time,
                solve_time=solve_time,
                plant=plant,
            )
            for plant, found, evaluation, residual, named in zip(
                plants,
                minima,
                figures,
                at.residual().tolist(),
                _multipliers(at, plants),
                strict=True,
            )
        ]
    for i, message in _out_of_reach(plants, [found[0] for found in minima]).items():
        changes: dict[str, Any] = {"multipliers": {}, "local_minima": ()}
        solutions[i] = replace(solutions[i], status="infeasible", message=message, **changes)
    return [
        found
        if found.kkt_residual <= KKT_TOLERANCE or found.status == "infeasible"
        else _solve_alone(plant)
        for plant, found in zip(plants, solutions, strict=True)
    ]


def _multipliers(at: Lagrangian, plants: list[Plant]) -> list[dict[str, float]]:
    """Each plant's multipliers by name."""
    floors = [plant.min_fill_rate for plant in plants]
    columns = at.multipliers(np.array(floors) if floors[0] else None)
    rows = np.array(list(columns.values())).T.tolist()
    named = [dict(zip(columns, row, strict=True)) for row in rows]
    return [
        own | {"min_fill_rate": 0.0} if floor == 0 else own
        for own, floor in zip(named, floors, strict=True)
    ]


def _out_of_reach(plants: list[Plant], best: list[Minimum]) -> dict[int, str]:
    """By position, the message for each plant that cannot meet its floor."""
    missed = {i: found for i, found in enumerate(best) if isinstance(found, OutOfReach)}
    messages = out_of_reach_messages([plants[i] for i in missed], list(missed.values()))
    return dict(zip(missed, messages, strict=True))


def _solve_alone(plant: Plant) -> Solution:
    try:
        return solve(plant)
    except InputError as error:
        return Solution(message=str(error))
