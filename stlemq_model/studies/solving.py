"""Solving P1: search the box, run a solver, and judge where it stopped."""

from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import BOUNDS, Box, box_of, checked
from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.evaluation import evaluations
from stlemq_model.core.parameters import parameters_of
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.search import Minimum, search_plant
from stlemq_model.files.documents import Settings, load_settings
from stlemq_model.solvers_cfg.p1.optimality import (
    KKT_TOLERANCE,
    downhill_bound,
    kkt_residual,
    multipliers,
)
from stlemq_model.solvers_cfg.p1.problem import Attempt, Problem
from stlemq_model.solvers_cfg.registry import adapter, options_for, require_solver

from .solution import Solution, edge_message


def solve(
    plant: Plant,
    *,
    solver: str = "ipopt",
    start: Sequence[float] | None = None,
    rate: float | None = None,
    threshold: float | None = None,
    options: Mapping[str, Any] | None = None,
    settings: Settings | None = None,
) -> Solution:
    """Minimise the cost rate over the rate P and the threshold S (problem P1, Eq. 4).

    Args:
        plant: The machine.
        solver: A solver's name. It polishes the best of the local minima that a search of the
            whole box finds.
        start: A pair (P, S). If given, there is no search, and the solver runs from there alone.
        rate: A production rate to hold fixed, in units per time.
        threshold: A stock threshold to hold fixed, in units.
        options: The solver's own options. They go over `settings`.
        settings: A file or dict with one table of options for each solver.

    Returns:
        Where the solver ended. Read its `status` and `warnings` before using the policy.

    Raises:
        InputError: An argument is not valid, the solver is not installed, or breakdowns are
            repeated and the machine cannot keep up.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant(gamma=2, holding=0.01)
        >>> best = emq.solve(plant)
        >>> best.status, round(best.rate), round(best.threshold), round(best.cost_rate, 2)
        ('optimal', 1790, 7760, 4277.6)
        >>> emq.solve(plant, threshold=5000).held
        ('threshold',)
    """
    require_plant(plant)
    stored = solver_settings(settings).get(require_solver(solver), {})
    chosen = options_for(solver, stored, {} if options is None else options, polish=start is None)
    box = Box(*map(float, box_of(parameters_of(plant))))
    held = {k: v for k, v in (("rate", rate), ("threshold", threshold)) if v is not None}
    for name, value in held.items():
        value = checked(plant, name, value)
        box = box._replace(**{f"min_{name}": value, f"max_{name}": value})

    problem = Problem(plant, box, None if start is None else checked_start(plant, start))
    with problem.building():
        run = adapter(solver)
    began, built = perf_counter(), problem.build_time
    minima = search_plant(plant, box) if start is None else []
    if minima:
        problem.start = np.array([minima[0].rate, minima[0].threshold])
    attempt = Attempt(*run(problem, chosen))
    elapsed = perf_counter() - began - (problem.build_time - built)

    policy, status, message, residual = _judge(problem, attempt, polished=bool(minima))
    (evaluation,) = evaluations(problem.rule, parameters_of(plant), *policy)
    _, slopes, curvatures = problem.peek(policy)
    found = multipliers(policy, slopes, curvatures, problem.lower, problem.upper)
    duals = dict(zip(BOUNDS, found.tolist(), strict=True))
    if status == "optimal":
        message = f"{edge_message(plant, duals, tuple(held))} {message}".strip()
        minima[:1] = [Minimum(evaluation.rate, evaluation.threshold, evaluation.cost_rate)]
    return Solution(
        rate=evaluation.rate,
        threshold=evaluation.threshold,
        cost_rate=evaluation.cost_rate,
        status=status,
        message=message,
        solver=solver,
        kkt_residual=residual,
        multipliers=duals,
        evaluation=evaluation,
        local_minima=tuple(minima),
        trace=tuple(problem.trace),
        iterations=attempt.iterations,
        evaluations=problem.evaluations,
        build_time=problem.build_time,
        solve_time=elapsed,
        held=tuple(held),
        plant=plant,
    )


def solver_settings(settings: Settings | None) -> dict[str, dict[str, Any]]:
    """A user's settings, with every solver's name and every known option checked."""
    tables = {} if settings is None else load_settings(settings)
    for name, table in tables.items():
        options_for(name, table)
    return tables


def checked_start(plant: Plant, start: Any) -> tuple[float, float]:
    try:
        rate, threshold = start
    except (TypeError, ValueError):
        raise InputError(f"start = {brief(start)}: must be a pair (rate, threshold)") from None
    try:
        return checked(plant, "rate", rate), checked(plant, "threshold", threshold)
    except InputError as error:
        raise InputError(f"start: {error}") from None


def _judge(problem: Problem, attempt: Attempt, polished: bool) -> tuple[Array, str, str, float]:
    """The policy to report, its status, any remark on it, and its KKT residual."""
    policy, stopped = np.array(attempt[:2], dtype=float), attempt.stopped
    if not np.isfinite(policy).all():
        policy, stopped = problem.start, stopped or "failed"
    policy = _onto_bounds(problem, np.clip(policy, problem.lower, problem.upper))
    cost, residual = problem.peek(policy)[0], _residual(problem, policy)
    note = ""
    if polished and not stopped:
        before = problem.peek(problem.start)[0]
        if cost > before + 1e-10 * abs(before) or not residual <= KKT_TOLERANCE:
            note = "The solver strayed from the search's answer, so that answer is given."
            policy, residual = problem.start, _residual(problem, problem.start)
    if not stopped and residual <= KKT_TOLERANCE:
        return policy, "optimal", note, residual
    reason = stopped.replace("_", " ") if stopped else "it gave up early"
    said = f" ({attempt.message})" if attempt.message else ""
    message = f"the solver stopped at a KKT residual of {residual:.1e}: {reason}{said}."
    return policy, stopped or "failed", message, residual


def _onto_bounds(problem: Problem, policy: Array) -> Array:
    """Close the last gap that an interior method leaves to an active bound."""
    for i, j in ((0, 1), (1, 0)):
        cost, gradient, hessian = problem.peek(policy)
        bound = downhill_bound(gradient, problem.lower, problem.upper)[i]
        gap, slope = bound - policy[i], abs(gradient[i])
        # The other decision follows along the valley, unless it is held itself.
        free = problem.lower[j] < policy[j] < problem.upper[j] and hessian[j, j] > 0
        follows = -hessian[i, j] / hessian[j, j] if free else 0.0
        curvature = hessian[i, i] + follows * hessian[i, j]
        if curvature * abs(gap) < slope and slope * abs(gap) <= KKT_TOLERANCE * abs(cost):
            moved = np.where(np.arange(2) == i, bound, policy + follows * gap)
            moved = np.clip(moved, problem.lower, problem.upper)
            if problem.peek(moved)[0] <= cost + 1e-13 * abs(cost):
                policy = moved
    return policy


def _residual(problem: Problem, policy: Array) -> float:
    bounds = problem.lower, problem.upper
    return float(
        kkt_residual(policy, problem.peek(policy), bounds, problem.origin, problem.typical)
    )
