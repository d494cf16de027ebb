"""stlemq.search and stlemq.bonmin: their cost on a large plan, and how often they find the best.

`python benchmarks/restarts.py N` tries N small plans of each kind.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from common import machine, report, timed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import plans

LARGE = 1000
SAME = 1e-6  # relative: an objective this close to the best is as good


def solved(plan, solver, **options):
    results = pyo.SolverFactory(solver).solve(plans.build(plan), options=options)
    return results if pyo.check_optimal_termination(results) else None


def once(plan, solver):
    """The seconds from the first line of model building, and the objective."""
    solved(plans.storage_plan(0, 20), solver)  # loads what is loaded on first use
    seconds, results = timed(lambda: solved(plan, solver))
    return seconds, results.problem.upper_bound


def large_plan():
    plan = plans.storage_plan(0, LARGE, tightness=0.3)
    solvers = ("stlemq.ipopt", "stlemq.search")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rounds = [[pool.submit(once, plan, name).result() for name in solvers] for _ in range(3)]
    (plain, first), (search, best) = (sorted(runs)[1] for runs in zip(*rounds, strict=True))
    figure = f"{search:.1f} s against {plain:.1f} s, {search / plain:.1f}x the time"
    report(f"Search, N = {LARGE}", figure, "at most 5x", search <= 5 * plain)
    report(f"Search, N = {LARGE}, gain", f"{1 - best / first:.3%}", "0 or more", best <= first)


def excesses(cases, bests, solver, **options):
    """How far above the best each plan ends, as a share of it. Infinite if it is not solved."""
    found = (solved(plan, solver, **options) for plan in cases)
    return np.array([r.problem.upper_bound if r else np.inf for r in found]) / bests - 1


def tally(excess):
    worst = f", at worst {excess.max():.2%} above" if excess.max() > SAME else ""
    return f"{(excess <= SAME).sum()} of {len(excess)}{worst}"


def small_plans(name, make, count, solver, target):
    cases = [make(seed) for seed in range(count)]
    bests = np.array([plans.best_on_a_grid(plan) for plan in cases])
    plain, ours = excesses(cases, bests, solver, max_restarts=0), excesses(cases, bests, solver)
    figure = f"best in {tally(ours)}; with no restarts in {tally(plain)}"
    report(name, figure, f"{target:.0%}", np.mean(ours <= SAME) >= target)


if __name__ == "__main__":
    print(machine())
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    large_plan()
    small_plans("Search, a tight store", plans.storage_plan, count, "stlemq.search", 0.98)
    small_plans("Search, an order to split", plans.split_plan, count, "stlemq.search", 0.98)
    small_plans("Bonmin, fixed charges", plans.charged_plan, count, "stlemq.bonmin", 0.9)
