"""Solving many plants: those of one layout together, and batches of them side by side."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from time import perf_counter
from typing import Any

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import BOUNDS, Box, box_of
from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.evaluation import cost_derivatives, evaluations
from stlemq_model.core.garbage import collector_paused
from stlemq_model.core.integration.layout import stacked
from stlemq_model.core.integration.rules import FixedRule, fixed_rule
from stlemq_model.core.parameters import Parameters, stack, structure_of
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.search import MOST_AT_ONCE, batches, search, typical_policy
from stlemq_model.solvers_cfg.p1.optimality import (
    KKT_TOLERANCE,
    kkt_residual,
    multipliers,
)

from .solution import Batch, Solution, edge_message
from .solving import solve

PlantOrError = Plant | Mapping[str, Any] | InputError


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
        in `message`.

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
    for batch in solved_batches(scenarios, executor):
        Batch(batch.values())
        found |= batch
    return [found[i] for i in range(len(scenarios))]


def solved_batches(
    scenarios: Sequence[PlantOrError], executor: Executor | None, checked: bool = False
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
            solutions = futures[k].result() if executor else work(job)
            yield dict(zip(batch, solutions, strict=True))
    finally:
        for future in futures:
            if not future.done():  # Dask would cancel a later job with the same content too
                future.cancel()


def _families(plant: Plant) -> Hashable:
    """A plant's structure without its shapes."""
    settings = plant.accounting, plant.breakdowns, plant.tolerance
    return type(plant.failure), type(plant.repair), settings


def _solve_and_check(plants: list[Plant]) -> list[Solution]:
    solutions = _solve_batch(plants)
    Batch(solutions)
    for solution in solutions:
        _ = solution.warnings  # cached, and so sent back with the solution
    return solutions


def _solve_batch(plants: list[Plant]) -> list[Solution]:
    """Build each plant's rule, and solve those of one layout together."""
    began = perf_counter()
    found, rules = {}, {}
    for i, plant in enumerate(plants):
        try:
            rules[i] = fixed_rule(structure_of(plant))
        except InputError as error:
            found[i] = Solution(message=str(error))
    build_time = (perf_counter() - began) / len(plants)
    for group in batches({i: rule.layout for i, rule in rules.items()}):
        rule = stacked([rules[i] for i in group])
        found.update(
            zip(group, _solve_together([plants[i] for i in group], rule, build_time), strict=True)
        )
    return [found[i] for i in range(len(plants))]


def _solve_together(plants: list[Plant], rule: FixedRule, build_time: float) -> list[Solution]:
    """IPOPT is called only where the search fails the KKT test."""
    began = perf_counter()
    with collector_paused():  # results hold no cycles, but there are thousands
        p = stack(plants)
        box = box_of(p)
        minima = search(rule, p, box)
        policy = np.array([(found[0].rate, found[0].threshold) for found in minima]).T
        residuals, duals = _optimality(rule, p, box, policy)
        figures = evaluations(rule, p, *policy)
        solve_time = (perf_counter() - began) / len(plants)
        solutions = [
            Solution(
                rate=at.rate,
                threshold=at.threshold,
                cost_rate=at.cost_rate,
                status="optimal",
                message=edge_message(plant, named) if any(named.values()) else "",
                solver="search",
                kkt_residual=residual,
                multipliers=named,
                evaluation=at,
                local_minima=tuple(found),
                build_time=build_time,
                solve_time=solve_time,
                plant=plant,
            )
            for plant, found, at, residual, named in zip(
                plants, minima, figures, residuals, duals, strict=True
            )
        ]
    return [
        found if found.kkt_residual <= KKT_TOLERANCE else _solve_alone(plant)
        for plant, found in zip(plants, solutions, strict=True)
    ]


def _optimality(
    rule: FixedRule, p: Parameters, box: Box, policy: Array
) -> tuple[list[float], list[dict[str, float]]]:
    """Each policy's KKT residual, and its multipliers by name."""
    cost, gradient, hessian = cost_derivatives(rule, p, *policy)
    lower, upper = np.array(box[:4:2]), np.array(box[1:4:2])
    origin = np.array([p.demand_rate, np.zeros_like(p.demand_rate)])
    typical = np.array(typical_policy(rule, p, box)[:2])
    residuals = kkt_residual(policy, (cost, gradient, hessian), (lower, upper), origin, typical)
    duals = multipliers(policy, gradient, hessian, lower, upper).T.tolist()
    return residuals.tolist(), [dict(zip(BOUNDS, row, strict=True)) for row in duals]


def _solve_alone(plant: Plant) -> Solution:
    try:
        return solve(plant)
    except InputError as error:
        return Solution(message=str(error))
