"""N Weibull machines under one storage limit, from model building to the loaded solution."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import casadi as ca
import handwritten
import numpy as np
import pyomo.environ as pyo
from common import PMAX, QUIET, SU, WEIBULL, fleet, machine, peak_gigabytes, report, timed

from stlemq_model.casadi import emq_function
from stlemq_model.pyomo import EmqBlock

STORAGE = 3000  # for each machine; about four fifths of what they would like


def holdings(count):
    return np.linspace(0.01, 0.1, count).tolist()


def solved_plan(plants, storage=STORAGE):
    """The model, and its least total cost."""
    m = pyo.ConcreteModel()
    m.line = EmqBlock(range(len(plants)), plant=dict(enumerate(plants)))
    m.store = pyo.Constraint(
        expr=sum(b.threshold for b in m.line.values()) <= storage * len(plants)
    )
    m.total = pyo.Objective(expr=sum(b.cost_rate for b in m.line.values()))
    results = pyo.SolverFactory("stlemq.ipopt").solve(m)
    pyo.assert_optimal_termination(results)
    return m, results.problem.upper_bound


def with_blocks(count):
    return solved_plan(fleet(count))[1]


def mapped(make, count):
    x = ca.MX.sym("x", 2, count)
    costs = make().map(count).call([PMAX * x[0, :], SU * x[1, :], ca.DM(holdings(count)).T])[0]
    nlp = {"x": ca.vec(x), "f": ca.sum2(costs), "g": SU * ca.sum2(x[1, :])}
    solver = ca.nlpsol("plan", "ipopt", nlp, QUIET)
    start, lower = np.tile([0.56, 0.2], count), np.tile([301 / PMAX, 1e-4], count)
    found = solver(x0=start, lbx=lower, ubx=1, ubg=STORAGE * count)
    assert solver.stats()["success"]
    return float(found["f"])


def through_nl(count):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plan.nl")
        return handwritten.pyomo_through_nl(holdings(count), STORAGE * count, path)


def ours_mapped(count):
    return mapped(lambda: emq_function(WEIBULL, ["costs.holding"]), count)


def by_hand_mapped(count):
    return mapped(handwritten.function, count)


def once(work, count):
    work(2)  # loads what is loaded on first use
    seconds, cost = timed(lambda: work(count))
    return seconds, cost, peak_gigabytes()


def measure(*jobs):
    """For each job the seconds, cost and peak GB of the median of three runs.

    The jobs take turns, each in a new process, so that none inherits a heap or a busy spell.
    """
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rounds = [[pool.submit(once, *job).result() for job in jobs] for _ in range(3)]
    return [sorted(runs)[1] for runs in zip(*rounds, strict=True)]


if __name__ == "__main__":
    print(machine())
    for count in (1000, 10_000):
        (ours, cost, _), (theirs, expected, _) = measure(
            (ours_mapped, count), (by_hand_mapped, count)
        )
        assert abs(cost / expected - 1) < 1e-7
        figure = f"{ours:.2f} s against {theirs:.2f} s, {ours / theirs:.2f}x the time"
        report(f"CasADi, N = {count}", figure, "at most 2x", ours <= 2 * theirs)

    jobs = (with_blocks, 1000), (through_nl, 1000), (with_blocks, 10_000)
    (small, cost, _), (theirs, expected, _), (large, _, gigabytes) = measure(*jobs)
    assert abs(cost / expected - 1) < 1e-7
    figure = f"{small:.2f} s against {theirs:.2f} s, {theirs / small:.1f}x faster"
    report("Pyomo, N = 1000", figure, "3.5x", theirs >= 3.5 * small)
    figure = f"{large:.1f} s, {large / small:.1f}x the time of 1000"
    report("Pyomo, N = 10000", figure, "at most 12x", large <= 12 * small)
    report("Pyomo, N = 10000, peak memory", f"{gigabytes:.2f} GB", "under 4 GB", gigabytes < 4)
