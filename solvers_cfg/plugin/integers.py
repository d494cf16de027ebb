"""From a model with free integers to a checked answer: a start, Bonmin's tree, and the polish."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.solvers_cfg.engines.bonmin import FAILED, INFEASIBLE, SOLVED, UNBOUNDED, Tree
from stlemq_model.solvers_cfg.engines.nlp import OUT_OF_TIME, Numbers, Outcome
from stlemq_model.solvers_cfg.multistart.restarts import restart_options, with_columns_held

from .answer import UNPROVEN, Answer, checked, conclude, descend, failure
from .compiler.translation import Translation
from .job import Job
from .tree import search_tree

# Of the objective. A point that meets its constraints only within tolerances can look this much
# better than it is.
_SLACK = 1e-4


def solve_with_integers(
    job: Job, translation: Translation, numbers: Numbers, improve: Callable[[Answer], Answer]
) -> Answer:
    """The better of the start and Bonmin's solution, passed through the search `improve`."""
    at_start = translation.program.nlp.rows(numbers.x0, numbers.p)[0]
    if rescaled := translation.with_objective_rescaled(at_start / translation.row_scales[0]):
        translation, numbers = rescaled, numbers._replace(p=rescaled.parameters())
    scale = translation.row_scales[0]

    start = _from_start(job, translation, numbers)
    cutoff = job.bonmin_options.get("cutoff")
    if cutoff is not None and _cost(start, scale) >= scale * cutoff:
        start = None
    tree = search_tree(job, translation, numbers, _cost(start, scale))
    if tree.status == UNBOUNDED:
        return Answer(translation, UNBOUNDED)
    found = None if tree.x is None else _polished(job, translation, numbers, tree.x)
    if found and found.translation.row_scales[0] != scale and tree.status == SOLVED:
        # The polish found the objective scaled too far down, so Bonmin could not judge it either.
        rescaled = found.translation
        own_numbers = numbers._replace(p=rescaled.parameters())
        again = solve_with_integers(job, rescaled, own_numbers, improve)
        if again.feasible:
            return again
        tree = Tree(again.status, tree.x, again.reason)

    best = start if _cost(start, scale) < _cost(found, scale) else found
    if best is None or not best.feasible:
        return best or _without_solution(job, translation, numbers, tree)
    if _is_polished(best):  # the search needs the duals
        best = improve(best)
    elif tree.failure and tree.status in (FAILED, INFEASIBLE):
        relaxed = descend(job, translation, numbers)
        if relaxed.status.startswith("Maximum_"):  # one of IPOPT's limits stops every run
            tree = tree._replace(status=relaxed.status)
    return _with_status(job, best, tree, confirmed=_cost(found, scale) < math.inf)


def _cost(answer: Answer | None, scale: float) -> float:
    """The NLP's objective, which is minimised. Infinite unless the answer is feasible."""
    return scale * (answer.objective or 0.0) if answer and answer.feasible else math.inf


def _from_start(job: Job, translation: Translation, numbers: Numbers) -> Answer | None:
    """The start, polished, if it is feasible. Of a warm start, only the integers need to be so."""
    variables, discrete = translation.parsed.variables, translation.discrete
    free = np.flatnonzero(discrete & (numbers.lbx < numbers.ubx))
    if any(variables[column].value is None for column in free):
        return None
    x = np.clip(numbers.x0, numbers.lbx, numbers.ubx)
    held, as_it_is = _with_integers_held(translation, numbers, x)
    if checked(job, translation, held, as_it_is)[0].feasible:
        return _polished(job, translation, numbers, x)
    if job.warm:
        return conclude(job, translation, held, descend(job, translation, held))
    return None


def _with_integers_held(
    translation: Translation, numbers: Numbers, x: Array
) -> tuple[Numbers, Outcome]:
    """The NLP that is left with the integers of x, and x as an outcome of it that has no duals."""
    x = np.where(translation.discrete, np.round(x), x)
    held = with_columns_held(numbers._replace(x0=x), np.flatnonzero(translation.discrete))
    value = translation.program.nlp.rows(x, numbers.p)[0]
    no_duals = np.full(len(x), np.nan), np.full(len(held.lbg), np.nan)
    return held, Outcome(SOLVED, x, value, *no_duals)


def _polished(job: Job, translation: Translation, numbers: Numbers, x: Array) -> Answer:
    """A solution, improved by IPOPT with its integers held. That also gives it duals."""
    held, as_it_is = _with_integers_held(translation, numbers, x)
    good_enough = as_it_is.f + _SLACK * max(abs(as_it_is.f), 1)
    near = restart_options(job)
    for changes in (near, near | {"mu_strategy": "adaptive"}, {}):
        if job.out_of_time:
            break
        outcome = descend(job, translation, held, **changes)
        if outcome.converged and outcome.f <= good_enough:
            answer = conclude(job, translation, held, outcome)
            if answer.feasible:
                return answer
    answer = checked(job, translation, held, as_it_is)[0]
    cause = "no time was left to" if job.out_of_time else "IPOPT could not"
    answer.reason = answer.reason or f"{cause} polish the solution, so it has no duals"
    return answer


def _with_status(job: Job, answer: Answer, tree: Tree, confirmed: bool) -> Answer:
    """Say what the tree shows about a feasible answer. `confirmed`: Bonmin's own was feasible."""
    doubt = tree.failure
    # A warm start is Bonmin's cutoff, and "infeasible" then means that nothing is better.
    if tree.status == INFEASIBLE and not job.warm:
        doubt = doubt or "Bonmin took the model for infeasible"
    elif tree.status == SOLVED and not confirmed:
        doubt = doubt or "Bonmin's own solution failed the check"

    if tree.status not in (SOLVED, INFEASIBLE):
        status = UNPROVEN if tree.status == FAILED else tree.status
    elif doubt is None or (job.machines and _is_polished(answer)):
        status = answer.status  # with machines no tree is a proof, and optimal means locally so
    else:
        status = UNPROVEN
    notes = [f"{doubt}, so the tree proves nothing" if doubt else None, answer.reason]
    return replace(answer, status=status, reason="; ".join(filter(None, notes)) or None)


def _is_polished(answer: Answer) -> bool:
    return answer.point is not None and bool(np.isfinite(answer.point.reduced_costs).all())


def _without_solution(job: Job, translation: Translation, numbers: Numbers, tree: Tree) -> Answer:
    """Bonmin gives no reason, but IPOPT may, on the relaxation that Bonmin begins with."""
    if tree.status not in (FAILED, INFEASIBLE):
        return Answer(translation, tree.status, reason=tree.failure)
    relaxed = descend(job, translation, numbers)
    if not relaxed.converged and relaxed.status != OUT_OF_TIME:
        return replace(failure(translation, numbers, relaxed), point=None)
    if tree.failure:
        return Answer(translation, FAILED, reason=f"{tree.failure}, and no solution was found")
    wanted = "is better than the cutoff" if "cutoff" in job.bonmin_options else "is feasible"
    return Answer(
        translation, INFEASIBLE, reason=f"Bonmin found no choice of integers that {wanted}"
    )
