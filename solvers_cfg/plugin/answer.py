"""From a model to a checked answer: a run of IPOPT, and further runs if the check needs them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stlemq_model.core.garbage import collector_paused
from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome

from .audit import Audit, audit
from .compiler.translation import ModelPoint, Translation
from .diagnosis import contradiction, undefined, worst_row
from .job import Job

CONTRADICTION, FAILED_CHECK = "Inconsistent_Bounds", "Failed_Check"
UNPROVEN = "Feasible_But_Unproven"  # a solution from a tree that was not searched to its end
# With blocks the barrier starts small, and about one plan in 500 then loses its way. A second run
# from where it stopped tells that from a plan that is really infeasible.
_LOST = ("Infeasible_Problem_Detected", "Restoration_Failed", "Error_In_Step_Computation")
_AIM = 0.01  # of the tolerance: beyond this, a scaled-down constraint is solved for again
_NO_GAIN = 1e-6  # of the objective


@dataclass
class Answer:
    """How a solve ended."""

    translation: Translation
    status: str  # IPOPT's or Bonmin's word, or one of the three above
    point: ModelPoint | None = None
    feasible: bool = False  # the point has passed the check
    objective: float | None = None  # by the model's own expression; None unless it is feasible
    reason: str | None = None  # names a constraint or a variable
    run: tuple[Numbers, Outcome] | None = None  # that found the point, if it is feasible
    extra: dict[str, Any] = field(default_factory=dict)


def settled_already(job: Job, translation: Translation, numbers: Numbers) -> Answer | None:
    """The answer, if there is nothing for a solver to decide."""
    if reason := contradiction(translation, numbers):
        return Answer(translation, CONTRADICTION, reason=reason)
    if translation.program.live_columns.any():
        return None
    x = numbers.x0
    values = translation.program.nlp.rows(x, numbers.p)
    status = "Solve_Succeeded" if np.isfinite(values).all() else "Invalid_Number_Detected"
    outcome = Outcome(status, x, values[0], np.zeros(len(x)), np.zeros(len(numbers.lbg)))
    if not outcome.converged:
        return failure(translation, numbers, outcome)
    return checked(job, translation, numbers, outcome)[0]


def descend(job: Job, translation: Translation, numbers: Numbers, **changes: Any) -> Outcome:
    """IPOPT's way downhill from the start in `numbers`."""
    engine = job.engine(translation, **changes)
    outcome = job.run(engine, numbers)
    if job.machines and outcome.status in _LOST and not job.out_of_time:
        outcome = job.run(engine, numbers._replace(x0=outcome.x))
    return outcome


def conclude(job: Job, translation: Translation, numbers: Numbers, outcome: Outcome) -> Answer:
    """Check an outcome. IPOPT tests a scaled and relaxed model, so it may need another run."""
    if not outcome.converged:
        return failure(translation, numbers, outcome)
    answer, found = checked(job, translation, numbers, outcome)
    if rescaled := _rescaled_answer(job, answer):
        return rescaled
    count = len(found.excesses)
    scaled_down = translation.row_scales[1 : 1 + count] < 1
    loose = (np.array(found.excesses) > _AIM * job.tolerance) & scaled_down
    if not (found.faults or loose.any()):
        return answer

    translation = translation.unscaled(1 + np.flatnonzero(loose))
    lower, upper = translation.row_bounds()
    strict = numbers._replace(x0=outcome.x, p=translation.parameters(), lbg=lower, ubg=upper)
    job.log.write("Solving again with exact bounds, and constraints in their own units.\n")
    again = descend(job, translation, strict, bound_relax_factor=0.0)
    second = checked(job, translation, strict, again)[0] if again.converged else None
    if second and second.feasible:
        return second
    if not answer.feasible and again.status == "Infeasible_Problem_Detected":
        return failure(translation, strict, again)
    return answer


def _rescaled_answer(job: Job, answer: Answer) -> Answer | None:
    """Another answer, if the objective was scaled so far down that any point might pass."""
    if answer.objective is None or answer.run is None:
        return None
    translation = answer.translation.with_objective_rescaled(answer.objective)
    if translation is None:
        return None
    numbers, outcome = answer.run
    numbers = numbers._replace(x0=outcome.x, p=translation.parameters())
    job.log.write("Solving again, as its scaling_factor makes the objective too small to judge.\n")
    again = descend(job, translation, numbers)
    before = answer.objective * translation.row_scales[0]
    if not (again.converged or job.out_of_time) and again.f >= before - _NO_GAIN:
        return None  # only rounding keeps IPOPT from passing the stricter test
    return conclude(job, translation, numbers, again)


def checked(
    job: Job, translation: Translation, numbers: Numbers, outcome: Outcome
) -> tuple[Answer, Audit]:
    """The outcome as an answer, after the check on the model's own expressions."""
    point = translation.point(numbers, outcome)
    with job.timed("check"), collector_paused():
        found = audit(
            job.components,
            translation.parsed.variables,
            point.values.tolist(),
            point.rows.tolist(),
            job.tolerance,
            objective_slack=1e-8 / abs(translation.row_scales[0]),
        )
    if found.faults:
        return Answer(translation, FAILED_CHECK, point, reason=found.faults[0]), found
    answer = Answer(translation, outcome.status, point, True, found.objective)
    answer.run = numbers, outcome
    return answer, found


def failure(translation: Translation, numbers: Numbers, outcome: Outcome) -> Answer:
    """An answer that holds the solver's last point, and names what went wrong there."""
    reason = None
    if outcome.status == "Invalid_Number_Detected":
        reason = undefined(translation, numbers, outcome.x)
    elif outcome.status in _LOST:
        reason = undefined(translation, numbers, outcome.x)
        reason = reason or worst_row(translation, numbers, outcome.x)
    point = translation.point(numbers, outcome)
    usable = np.isfinite(point.values).all()
    return Answer(translation, outcome.status, point if usable else None, reason=reason)
