"""A rough solve that brings a large plan near an optimum, before the exact one.

When many machines share an order, their own best policies are far from the plan's. IPOPT is slow
to get there for two reasons. Its barrier starts small, so each step stops at the first bound. And
the cost is all but flat in the log of a tiny P - D, so machines that never rest leave that edge one
by one, dozens of iterations each. So the first run has a large barrier and keeps every P - D away
from the edge, and the second goes on from its point and duals with the model as it is.
"""

from collections.abc import Iterable

import numpy as np

from stlemq_model.formulations.pyomo.machine import Machine
from stlemq_model.solvers_cfg.engines.nlp import Numbers, Outcome
from stlemq_model.solvers_cfg.plugin.answer import descend
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation
from stlemq_model.solvers_cfg.plugin.job import Job
from stlemq_model.solvers_cfg.settings import defaults, layer

from .scaling import LARGE_PLAN

_LEAST_SURPLUS = 0.01  # P - D in the rough solve, as a share of the demand at the start


def first_descent(job: Job, translation: Translation, numbers: Numbers) -> Outcome:
    """IPOPT's way downhill from the model's start.

    With a small barrier it may run into a corner where no short step mends a floor on the fill
    rate. So a plan counts as infeasible only after a second try with a large one.
    """
    outcome = _in_stages(job, translation, numbers)
    is_stuck = outcome.status == "Infeasible_Problem_Detected" and not job.out_of_time
    if not (is_stuck and job.machines and _is_ours_to_tune(job)):
        return outcome
    job.log.write("Solving again with a larger barrier, as the plan may be feasible after all.\n")
    again = job.run(job.engine(translation, **layer("pyomo-ipopt", "after-infeasible")), numbers)
    return again if again.converged else outcome


def _in_stages(job: Job, translation: Translation, numbers: Numbers) -> Outcome:
    """By way of a rough solve, where that helps."""
    away = None
    if len(translation.moving) >= LARGE_PLAN and _is_ours_to_tune(job):
        at_start = (machine for machine in job.machines if machine.is_at_start())
        away = away_from_the_edge(at_start, translation, numbers)
    if away is None:
        return descend(job, translation, numbers)
    job.log.write("Solving roughly first, as many machines have a demand to choose.\n")
    rough = job.run(job.engine(translation, **layer("pyomo-ipopt", "rough")), away)
    if rough.converged or rough.status == "Maximum_Iterations_Exceeded":
        near = going_on_from(rough, numbers)
        exact = descend(job, translation, near, **layer("pyomo-ipopt", "after-rough"))
        if exact.converged or job.out_of_time:
            return exact
    return descend(job, translation, numbers)


def going_on_from(outcome: Outcome, numbers: Numbers) -> Numbers:
    """The numbers with the outcome's point and duals as their start."""
    return numbers._replace(x0=outcome.x, lam_x0=outcome.lam_x, lam_g0=outcome.lam_g)


def _is_ours_to_tune(job: Job) -> bool:
    """False if the user has chosen a warm start, the barrier or the number of iterations."""
    ours = defaults("pyomo-ipopt", *job.layers)
    chosen = ("mu_init", "mu_strategy", "max_iter")
    return not job.warm and all(job.options.get(name) == ours.get(name) for name in chosen)


def away_from_the_edge(
    machines: Iterable[Machine], translation: Translation, numbers: Numbers
) -> Numbers | None:
    """The numbers of a rough solve, or None unless many of the machines choose their demand."""
    logs = translation.parsed.logs
    column_of = {id(log.gap.decision): c for log, c in zip(logs, translation.logged, strict=True)}
    start, lower, count = numbers.x0.copy(), numbers.lbx.copy(), 0
    for machine in machines:
        rate, threshold = (column_of.get(id(v)) for v in machine.decisions()[:2])
        if rate is None:
            continue
        surplus = logs[rate - translation.logged[0]]
        if not surplus.moving:
            continue
        count += 1
        if numbers.lbx[rate] == numbers.ubx[rate]:
            continue
        lower[rate] = np.log(_LEAST_SURPLUS * surplus.gap.size)
        rise = max(lower[rate] - start[rate], 0.0)
        start[rate] += rise
        if threshold is not None:  # the run keeps its length, as far as a usual lot allows
            usual = np.log(logs[threshold - translation.logged[0]].gap.size)
            start[threshold] += np.clip(usual - start[threshold], 0.0, rise)
    return numbers._replace(x0=start, lbx=lower) if count >= LARGE_PLAN else None
