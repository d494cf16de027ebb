"""Solving many plants: those of one layout together, and batches of them side by side."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from time import perf_counter
from typing import Any

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import BOUNDS, box_of
from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.evaluation import evaluations
from stlemq_model.core.integration.layout import stacked
from stlemq_model.core.integration.rules import FixedRule, fixed_rule
from stlemq_model.core.parameters import stack, structure_of
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.search import batches, search, typical_policy
from stlemq_model.formulations.casadi_function import derivatives
from stlemq_model.solvers_cfg.engines.nlp import LOCK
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

    A plant may be a dict. One that is not valid gives a solution with status "invalid" and the
    reason in `message`. `executor` is any `concurrent.futures` executor, or a Dask client.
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
    plants, structures, invalid = {}, {}, {}
    for i, scenario in enumerate(scenarios):
        try:
            if isinstance(scenario, InputError):
                raise scenario
            given = Plant.from_dict(scenario) if isinstance(scenario, Mapping) else scenario
            plants[i] = require_plant(given)
            structures[i] = structure_of(plants[i])
        except InputError as error:
            invalid[i] = Solution(message=str(error))
    yield invalid

    size = 1000 if executor is None else min(1000, max(50, math.ceil(len(structures) / 16)))
    # Plants of like families may share a layout. Whoever solves a batch builds its rules.
    families = {i: structure.families for i, structure in structures.items()}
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
    p = stack(plants)
    box = box_of(p)
    minima = search(rule, p, box)
    policy = np.array([(found[0].rate, found[0].threshold) for found in minima]).T
    column = _derivatives(rule, policy, np.array(p))
    slopes = column[0], column[1:3], column[3:].reshape(2, 2, -1)
    bounds = np.array(box[::2]), np.array(box[1::2])
    origin, typical = (
        np.array([p.demand_rate, 0 * policy[1]]),
        np.array(typical_policy(rule, p, box)),
    )
    residuals = kkt_residual(policy, slopes, bounds, origin, typical).tolist()
    duals = multipliers(policy, *slopes[1:], *bounds).T.tolist()
    figures = evaluations(rule, p, *policy)
    each = (perf_counter() - began) / len(plants)

    solutions = []
    for plant, found, at, residual, row in zip(
        plants, minima, figures, residuals, duals, strict=True
    ):
        if not residual <= KKT_TOLERANCE:
            solutions.append(_solve_alone(plant))
            continue
        named = dict(zip(BOUNDS, row, strict=True))
        head = at.rate, at.threshold, at.cost_rate, "optimal", edge_message(plant, named), "search"
        solutions.append(
            Solution(
                *head,
                residual,
                named,
                at,
                tuple(found),
                build_time=build_time,
                solve_time=each,
                plant=plant,
            )
        )
    return solutions


def _solve_alone(plant: Plant) -> Solution:
    try:
        return solve(plant)
    except InputError as error:
        return Solution(message=str(error))


def _derivatives(rule: FixedRule, policy: Array, values: Array) -> Array:
    """`derivatives` for each column. Buffers spare CasADi's slow conversion of arrays."""
    numbers = np.broadcast_to(rule.numbers.T, (policy.shape[1], rule.layout.size))
    inputs = [np.ascontiguousarray(rows) for rows in (policy.T, np.hstack([values.T, numbers]))]
    result = np.empty((policy.shape[1], 7))
    with LOCK:
        buffer, call = derivatives(rule.layout).map(len(result)).buffer()
    for i, array in enumerate(inputs):
        buffer.set_arg(i, array.data)
    buffer.set_res(0, result.data)
    call()
    return result.T
