"""Where a solve starts, when the model holds machines and has been solved before.

A plan has many local optima, and the last solution may be a poor start for new numbers: a machine
that it closed, for one, stays closed. So once the numbers have changed, the solver starts as on a
fresh model, and keeps the better of that answer and the one that follows from the last solution.
A value that the user has set is a start in both.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.formulations.pyomo.machine import Machine, restart
from stlemq_model.solvers_cfg.multistart.restarts import restart_options, with_columns_held
from stlemq_model.solvers_cfg.plugin.answer import Answer, conclude
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.diagnosis import contradiction
from stlemq_model.solvers_cfg.plugin.job import Job

from .closing import with_closing_slack
from .scaling import LARGE_PLAN

_SOON = 40  # iterations: a large plan that needs more is far from its last solution
_BETTER = 1e-9  # of the objective: less is only IPOPT's tolerance


class _PastValues(NamedTuple):
    """What earlier solves know of one variable."""

    variable: Any
    given: float | None  # the last start that the user gave it
    solved: dict[float, bytes]  # values that a solve left it at, with the digest of that problem


class _PastSolves:
    """The values of a model's variables in earlier solves. A clone or a pickle carries them."""

    def __init__(self, model: Any) -> None:
        self._store = model.private_data()
        self._known: dict[int, _PastValues] = {
            id(values.variable): values for values in self._store.get("starts", ())
        }

    def __bool__(self) -> bool:
        return bool(self._known)

    def solved_in(self, variable: Any) -> bytes | None:
        """The digest of the problem whose solve left the variable as it is, if one did."""
        known = self._known.get(id(variable))
        return known.solved.get(variable.value) if known else None

    def given(self, variable: Any) -> float | None:
        """The start that the user gave the variable, now or before a solve moved it."""
        return self._known[id(variable)].given if self.solved_in(variable) else variable.value

    def record(self, answer: Answer) -> None:
        """Call it before the answer is loaded, which it may never be."""
        if answer.point is None:
            return
        parsed, digest = answer.translation.parsed, _digest(answer.translation)
        for variable, value in zip(parsed.variables, answer.point.values.tolist(), strict=True):
            earlier = self.solved_in(variable)
            solved = {variable.value: earlier} if earlier else {}
            solved[value] = digest
            self._known[id(variable)] = _PastValues(variable, self.given(variable), solved)
        for variable in parsed.fixed:  # once it is free again, its fixed value is no start
            if known := self._known.get(id(variable)):
                self._known[id(variable)] = known._replace(solved={variable.value: digest})
        known_values = self._known.values()
        self._store["starts"] = [v for v in known_values if v.variable.parent_block() is not None]


def answer_from_starts(job: Job, solve: Callable[[Job], Answer]) -> Answer:
    """The answer of `solve`, which starts from the values that the variables hold."""
    if not job.machines:
        return solve(job)
    history = _PastSolves(job.model)
    changed = [machine for machine in job.machines if machine.has_new_inputs()]
    if job.warm:
        answer = solve(job)
    elif history and _holds_an_old_solution(history, translation := job.translate()):
        continued = _continued(job, translation)
        with _started_afresh(job.machines, history, translation.parsed.variables):
            answer = _better(solve(job), continued)
    else:
        restart([machine for machine in changed if machine.is_at_start()], strict=False)
        answer = solve(job)
    history.record(answer)
    return answer


def _digest(translation: Translation) -> bytes:
    """Equal for equal problems, whatever their start and scaling."""
    digest = hashlib.blake2b(digest_size=8)
    for batch in translation.batches:
        for numbers in (batch.rows, batch.weights, batch.constants, batch.parameters):
            digest.update(numbers.tobytes())
    for numbers in (*translation.bounds, *translation.limits, translation.discrete):
        digest.update(numbers.tobytes())
    return digest.digest()


def _holds_an_old_solution(history: _PastSolves, translation: Translation) -> bool:
    """Whether a variable is as the solve of another problem left it."""
    digests = {history.solved_in(variable) for variable in translation.parsed.variables}
    return bool(digests - {None, _digest(translation)})


def _continued(job: Job, translation: Translation) -> Answer | None:
    """The local optimum next to the present values, with integers held, if it is soon found."""
    numbers = translation.numbers(warm=False)
    if contradiction(translation, numbers):
        return None
    numbers = with_closing_slack(job, translation, numbers)
    whole = np.clip(np.round(numbers.x0), np.ceil(numbers.lbx), np.floor(numbers.ubx))
    numbers = numbers._replace(x0=np.where(translation.discrete, whole, numbers.x0))
    numbers = with_columns_held(numbers, np.flatnonzero(translation.discrete))
    options = restart_options(job)
    if len(translation.moving) >= LARGE_PLAN:
        options["max_iter"] = min(options["max_iter"], _SOON)
    outcome = job.run(job.engine(translation, quiet=True, **options), numbers)
    return conclude(job, translation, numbers, outcome) if outcome.converged else None


@contextmanager
def _started_afresh(
    machines: Sequence[Machine], history: _PastSolves, variables: Sequence[Any]
) -> Iterator[None]:
    """For a while, the variables that a solve has moved hold the values of a fresh model."""

    def is_untouched(machine: Machine) -> bool:
        decisions = machine.own_variables()
        return machine.is_at_start() or all(v.fixed or history.solved_in(v) for v in decisions)

    present = [variable.value for variable in variables]
    untouched = list(filter(is_untouched, machines))
    try:
        for variable in variables:
            variable.set_value(history.given(variable), skip_validation=True)
        restart(untouched, strict=False)
        yield
    finally:
        for variable, value in zip(variables, present, strict=True):
            variable.set_value(value, skip_validation=True)


def _better(fresh: Answer, continued: Answer | None) -> Answer:
    """The fresh start's answer, unless the other is better. The first keeps its report."""
    if continued is None or continued.objective is None:
        return fresh
    continued.extra = fresh.extra
    if fresh.objective is None:
        return continued
    gain = (fresh.objective - continued.objective) * np.sign(fresh.translation.row_scales[0])
    if gain <= _BETTER * abs(fresh.objective):
        return fresh
    if continued.extra.get("gain") is not None:
        continued.extra["gain"] += float(gain)
    continued.status = fresh.status  # which may say that a limit cut the solve short
    continued.reason = f"the last solution led to a plan {gain:.6g} better than a fresh start's"
    return continued
