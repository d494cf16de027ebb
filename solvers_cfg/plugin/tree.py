"""Bonmin's branch-and-bound tree for a translated model: its options, its time and its retries."""

import math
from time import perf_counter

import numpy as np

from stlemq_model.solvers_cfg.engines.bonmin import (
    FAILED,
    INFEASIBLE,
    SOLVED,
    Deadlines,
    Tree,
    branch,
)
from stlemq_model.solvers_cfg.engines.bonmin_child import Minlp
from stlemq_model.solvers_cfg.engines.nlp import Numbers
from stlemq_model.solvers_cfg.settings import Options, defaults

from .compiler.translation import Translation
from .job import Job

# IPOPT's options that Bonmin must not get. It looks after its own log and its own warm starts.
_NOT_FOR_BONMIN = ("file_print_level", "option_file_name", "print_level", "warm_start_init_point")
_NO_TINY_STEPS = {"tiny_step_tol": 0.0}  # or IPOPT gives up on nodes that it could finish
_SECOND_TRY = {"mu_strategy": "monotone", "mu_init": 0.1, "expect_infeasible_problem": "no"}
_LEAST_GAIN = 1e-5  # Bonmin's default `cutoff_decr`: it ignores a solution that gains less
_ROUNDING = 1e-6  # in the model's units: the most that rounding an integer may do to a constraint


def search_tree(job: Job, translation: Translation, numbers: Numbers, known: float) -> Tree:
    """Run Bonmin. `known` is the NLP's objective at a solution that we have, or infinite.

    IPOPT fails on a node, or wrongly calls it infeasible, largely by chance. So a tree that is in
    doubt is searched a second time, with other settings.
    """
    nlp = translation.program.nlp
    problem = Minlp(nlp.f, nlp.g, nlp.derivatives, numbers, translation.discrete)
    options = _options(job, translation, numbers)
    if job.warm and math.isfinite(known):
        options["cutoff"] = min(options.get("cutoff", math.inf), known)
    deadlines = _deadlines(job, options.pop("time_limit", math.inf))

    def run(options: Options, has_solution: bool) -> Tree:
        latest = deadlines.with_solution if has_solution else deadlines.at_latest
        with job.timed("bonmin"):
            return branch(problem, options, job.log, deadlines._replace(at_latest=latest))

    first = run(options, math.isfinite(known))
    if not _is_in_doubt(first, job, "cutoff" in options):
        return first
    job.log.write(f"{first.failure or 'No node was feasible'}, so Bonmin tries other settings.\n")
    second = run(options | _SECOND_TRY, math.isfinite(known) or first.x is not None)
    if first.x is None or (second.status == SOLVED and second.failure is None):
        return second
    solutions = [x for x in (first.x, second.x) if x is not None]
    best = min(solutions, key=lambda x: nlp.rows(x, numbers.p)[0])
    return Tree(second.status, best, second.failure or first.failure)


def _is_in_doubt(tree: Tree, job: Job, has_cutoff: bool) -> bool:
    if tree.status == SOLVED:  # with machines, a whole tree would be no proof either
        return tree.failure is not None and not job.machines
    if tree.status == INFEASIBLE:
        return tree.failure is not None or not has_cutoff
    return tree.status == FAILED


def _deadlines(job: Job, own_limit: float) -> Deadlines:
    """Once there is a solution, Bonmin leaves some of the job's time for the polish."""
    now = perf_counter()
    left = max(job.deadline - now, 0.0)
    spared = min(0.25 * left, 1 + 0.1 * left) if math.isfinite(left) else 0.0
    return Deadlines(
        min(job.deadline - spared, now + own_limit), min(job.deadline, now + own_limit)
    )


def _options(job: Job, translation: Translation, numbers: Numbers) -> Options:
    """IPOPT's options and Bonmin's. Those in the objective's units are scaled as it is."""
    ipopt = {name: value for name, value in job.options.items() if name not in _NOT_FOR_BONMIN}
    options = defaults("pyomo-bonmin", *job.layers) | _NO_TINY_STEPS | ipopt | job.bonmin_options
    options.setdefault("integer_tolerance", _ROUNDING / _largest_big_m(translation, numbers))
    scale = float(translation.row_scales[0])
    factors = {"cutoff": scale, "cutoff_decr": abs(scale), "allowable_gap": abs(scale)}
    for name in factors.keys() & job.bonmin_options.keys():
        options[name] *= factors[name]
    if translation.objective_has_factor:
        options.setdefault("cutoff_decr", _LEAST_GAIN * min(abs(scale), 1))
    return options


def _largest_big_m(translation: Translation, numbers: Numbers) -> float:
    """The largest M of an integer in a constraint such as `x <= M * open`, and at least 1.

    With M = 1e9, `open` = 1e-7 lets x be 100. If Bonmin took that for a whole number, it would find
    the rounded point infeasible, and drop the node with all that lies below it.
    """
    nlp, discrete = translation.program.nlp, translation.discrete
    largest = 1.0
    for x in (numbers.x0, np.where(numbers.x0 == 0, 1.0, numbers.x0)):  # a 0 may hide a product's M
        rows, columns, slopes = nlp.slopes(x, numbers.p)
        sizes = np.abs(slopes / translation.row_scales[rows])[discrete[columns] & (rows > 0)]
        largest = sizes[np.isfinite(sizes)].max(initial=largest)
    return float(largest)
