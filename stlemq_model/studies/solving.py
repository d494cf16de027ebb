"""Solving P1: search the box, run a solver, and judge where it stopped."""

from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.box import (
    Box,
    Policy,
    box_of_plant,
    checked,
    checked_policy,
    checked_safety_stock,
)
from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.evaluation import evaluations
from stlemq_model.core.plant import FREE, Plant, require_plant
from stlemq_model.core.search import Minimum, OutOfReach, search_plant
from stlemq_model.core.variables import Form
from stlemq_model.files.documents import Settings, load_settings
from stlemq_model.solvers_cfg.p1.finishing import onto_limits
from stlemq_model.solvers_cfg.p1.optimality import KKT_TOLERANCE, Lagrangian
from stlemq_model.solvers_cfg.p1.problem import Attempt, Problem
from stlemq_model.solvers_cfg.registry import adapter, options_for, require_able, require_solver

from .advice import out_of_reach_messages
from .solution import Solution, edge_message


class _Verdict(NamedTuple):
    """The point to report, its status, and any remark on it."""

    at: Lagrangian
    status: str
    message: str = ""


def solve(
    plant: Plant,
    *,
    solver: str = "ipopt",
    start: Sequence[float] | None = None,
    rate: float | None = None,
    threshold: float | None = None,
    options: Mapping[str, Any] | None = None,
    settings: Settings | None = None,
    safety_stock: float | None = None,
) -> Solution:
    """Minimise the cost rate over the rate P and the threshold S (problem P1, Eq. 4).

    The safety stock is a third decision where the plant has it "free". The policy meets the
    plant's `min_fill_rate`, or else the status is "infeasible".

    Args:
        plant: The machine.
        solver: A solver's name. It polishes the best of the local minima that a search of the
            whole box finds.
        start: A pair (P, S), or (P, S, r) for a free safety stock. If given, there is no search,
            and the solver runs from there alone.
        rate: A production rate to hold fixed, in units per time.
        threshold: A stock threshold to hold fixed, in units.
        options: The solver's own options. They go over `settings`.
        settings: A file or dict with one table of options for each solver.
        safety_stock: A safety stock to hold fixed in place of the plant's, in units.

    Returns:
        Where the solver ended. Read its `status` and `warnings` before using the policy.

    Raises:
        InputError: An argument is not valid, the solver is not installed or cannot take this
            plant, or breakdowns are repeated and the machine cannot keep up.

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
    decisions = {"rate": rate, "threshold": threshold, "safety_stock": safety_stock}
    held = tuple(name for name, value in decisions.items() if value is not None)
    original = plant
    plant, box = _with_decisions_held(plant, rate, threshold, safety_stock)
    require_able(solver, Form.of(plant))

    problem = Problem(plant, box, None if start is None else checked_start(plant, start))
    with problem.building():
        run = adapter(solver)
    began, built = perf_counter(), problem.build_time
    minima = search_plant(plant, box) if start is None else []
    if minima:
        problem.start = problem.point(minima[0].policy)
    if minima and isinstance(minima[0], OutOfReach):
        attempt = Attempt.at(problem.start)
    else:
        attempt = _attempt(run(problem, chosen), problem.form)
    elapsed = perf_counter() - began - (problem.build_time - built)

    at, status, message = _judge(problem, attempt, polished=bool(minima))
    if problem.form.floor and (minima or at.excess > 0):
        best = (minima or search_plant(plant, box))[0]  # is the solver at fault, or the floor?
        if isinstance(best, OutOfReach):
            at, status, minima = problem.lagrangian(problem.point(best.policy)), "infeasible", []
            (message,) = out_of_reach_messages([original], [best], held)
    policy = problem.policy(at.point)
    p = problem.parameters._replace(safety_stock=policy.safety_stock)
    (evaluation,) = evaluations(problem.rule, p, policy.rate, policy.threshold)
    duals = {name: float(value) for name, value in at.multipliers(plant.min_fill_rate).items()}
    if status == "optimal":
        message = f"{edge_message(plant, duals, held)} {message}".strip()
        minima[:1] = [Minimum(*policy[:2], evaluation.cost_rate, policy.safety_stock)]
    return Solution(
        **policy._asdict(),
        cost_rate=evaluation.cost_rate,
        status=status,
        message=message,
        solver=solver,
        kkt_residual=float(at.residual()),
        multipliers={} if status == "infeasible" else duals,
        evaluation=evaluation,
        local_minima=tuple(minima),
        trace=tuple(problem.trace),
        iterations=attempt.iterations,
        evaluations=problem.evaluations,
        build_time=problem.build_time,
        solve_time=elapsed,
        held=held,
        plant=plant,
    )


def _with_decisions_held(
    plant: Plant, rate: float | None, threshold: float | None, safety_stock: float | None
) -> tuple[Plant, Box]:
    """The plant and its box, with each decision held that is not None."""
    if safety_stock is not None:
        plant = plant.replace({"safety_stock": checked_safety_stock(plant, safety_stock)})
    box = box_of_plant(plant)
    if rate is not None:
        rate = checked(plant, "rate", rate)
        box = box._replace(min_rate=rate, max_rate=rate)
    if threshold is not None:
        threshold = checked_policy(plant, box.max_rate, threshold, box.min_safety_stock).threshold
        box = box._replace(min_threshold=threshold, max_threshold=threshold)
    return plant, box


def solver_settings(settings: Settings | None) -> dict[str, dict[str, Any]]:
    """A user's settings, with every solver's name and every known option checked."""
    tables = {} if settings is None else load_settings(settings)
    for name, table in tables.items():
        options_for(name, table)
    return tables


def checked_start(plant: Plant, start: Any) -> Policy:
    """A user's start. Without a third entry, a free safety stock starts at a plausible level."""
    free = plant.safety_stock == FREE
    try:
        rate, threshold, *third = start
        (safety_stock,) = third or [0.0 if free else None]
    except (TypeError, ValueError):
        form = "a pair (rate, threshold), or (rate, threshold, safety_stock)"
        raise InputError(f"start = {brief(start)}: must be {form}") from None
    try:
        policy = checked_policy(plant, rate, threshold, safety_stock)
    except InputError as error:
        raise InputError(f"start: {error}") from None
    if not free and policy.safety_stock != plant.safety_stock:
        raise InputError(
            f"start: safety_stock = {safety_stock!r}: it is held at {plant.safety_stock!r}; "
            f"set the plant's to {FREE!r} to let it move"
        )
    if free and not third:
        outage = plant.demand_rate * plant.repair.unit * plant.repair.moment(1)
        return policy._replace(safety_stock=min(outage, policy.threshold / 2))
    return policy


def _attempt(returned: Any, form: Form) -> Attempt:
    """A registered solver may return its point alone."""
    if isinstance(returned, Attempt):
        return returned
    return Attempt.at(returned) if form.free else Attempt(*returned)


def _judge(problem: Problem, attempt: Attempt, polished: bool) -> _Verdict:
    """Test where a solver ended. With `polished`, it started from the search's answer."""
    point, stopped = attempt.point, attempt.stopped
    if point.shape != problem.start.shape or not np.isfinite(point).all():
        point, stopped = problem.start, stopped or "failed"
    at = onto_limits(problem, np.clip(point, problem.lower, problem.upper))
    note = ""
    if polished and not stopped:
        at, note = _polished_or_searched(at, problem.lagrangian(problem.start))
    residual = at.residual()
    if not stopped and residual <= KKT_TOLERANCE:
        return _Verdict(at, "optimal", note)
    reason = stopped.replace("_", " ") if stopped else "it gave up early"
    said = f" ({attempt.message})" if attempt.message else ""
    below = ", below the floor on the fill rate" if at.excess > KKT_TOLERANCE else ""
    message = f"the solver stopped at a KKT residual of {residual:.1e}{below}: {reason}{said}."
    return _Verdict(at, stopped or "failed", message)


def _polished_or_searched(polished: Lagrangian, searched: Lagrangian) -> tuple[Lagrangian, str]:
    """The solver's answer, unless the search's is better; and what to say about that."""
    is_dearer = polished.value > searched.value + 1e-10 * abs(searched.cost)
    if is_dearer or not polished.residual() <= KKT_TOLERANCE:
        return searched, "The solver strayed from the search's answer, so that answer is given."
    # An interior method may stay a hair off a corner where several limits meet.
    left_a_bound = (polished.inside & ~searched.inside).any()
    return searched if left_a_bound and searched.residual() <= KKT_TOLERANCE else polished, ""
