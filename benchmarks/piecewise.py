"""Plans with integers under HiGHS, timed from the first line of model building.

Run it with the names of some of `seasons`, `repeated` and `store`, or with none for all three.
"""

import sys

import numpy as np
import pyomo.environ as pyo
from common import machine, report, timed

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock, PiecewiseEmqBlock

GAP = 1e-3  # between the exact cost of the plan and the bound
MOST_SHARE = 500
HIGHS_OPTIONS = {"mip_rel_gap": 0.5 * GAP, "time_limit": 120}  # the tables take the rest of the gap


def unlike_machines(count, breakdowns="single"):
    """Machines with their own costs, limits and shapes."""
    uniform = np.random.default_rng(count).uniform

    def plant():
        costs = dict(setup=uniform(300, 1500), holding=uniform(0.25, 1), shortage=uniform(2, 8))
        life = dict(distribution="weibull", shape=uniform(1.2, 3), scale=uniform(8, 25))
        return emq.Plant(
            demand_rate=300,
            max_rate=uniform(700, 1100),
            max_threshold=10_000,
            breakdowns=breakdowns,
            costs=costs | dict(repair=500, resumption=50, maintenance=20),
            unit_cost=dict(
                base=uniform(9, 11), linear=uniform(0.002, 0.006), inverse=uniform(800, 2500)
            ),
            failure=life | dict(reference_rate=600, stress_exponent=1),
            repair=dict(distribution="lognormal", median=uniform(0.3, 0.7), sigma=uniform(0.4, 1)),
        )

    return [plant() for _ in range(count)]


def seasons_plan(plants, periods, smooth=False):
    """Which machines to run in each period, with a fixed charge and a cost for each start-up."""
    uniform, count = np.random.default_rng(periods).uniform, len(plants)
    charges, start_ups = uniform(100, 900, count).tolist(), uniform(200, 1500, count).tolist()
    season = np.sin(2 * np.pi * np.arange(periods) / periods)
    orders = (count * (230 + 110 * season + uniform(-40, 40, periods))).tolist()

    m = pyo.ConcreteModel()
    m.RUNS = pyo.Set(initialize=[(i, t) for i in range(count) for t in range(periods)])
    m.share = pyo.Var(m.RUNS, bounds=(0, MOST_SHARE), initialize=lambda m, i, t: orders[t] / count)
    keys = dict(plant={(i, t): plants[i] for i, t in m.RUNS}, inputs={"demand_rate": m.share})
    if smooth:
        m.line = EmqBlock(m.RUNS, **keys)
        m.open = running = pyo.Var(m.RUNS, domain=pyo.Binary, initialize=1)
        m.only_if_open = pyo.Constraint(
            m.RUNS, rule=lambda m, i, t: m.share[i, t] <= MOST_SHARE * m.open[i, t]
        )
    else:
        m.line = PiecewiseEmqBlock(m.RUNS, **keys)
        running = {run: m.line[run].running for run in m.RUNS}
    m.started = pyo.Var(m.RUNS, bounds=(0, 1))

    @m.Constraint(m.RUNS)
    def start_up(m, i, t):
        return m.started[i, t] >= running[i, t] - (running[i, t - 1] if t else 0)

    @m.Constraint(range(periods))
    def order(m, t):
        return sum(m.share[i, t] for i in range(count)) == orders[t]

    fixed = sum(charges[i] * running[i, t] + start_ups[i] * m.started[i, t] for i, t in m.RUNS)
    m.total = pyo.Objective(expr=fixed + sum(block.cost_rate for block in m.line.values()))
    return m


def store_plan(plants, tolerance):
    """One order and one store, which holds about half of what the running machines would like."""
    count = len(plants)
    charges = np.random.default_rng(0).uniform(100, 900, count).tolist()
    m = pyo.ConcreteModel()
    m.share = pyo.Var(range(count), bounds=(0, MOST_SHARE))
    m.room = pyo.Var(range(count), bounds=(50, 2000))
    inputs = {"demand_rate": m.share, "max_threshold": m.room}
    each = dict(enumerate(plants))
    m.line = PiecewiseEmqBlock(range(count), plant=each, inputs=inputs, tolerance=tolerance)
    m.order = pyo.Constraint(expr=sum(m.share.values()) == 250 * count)
    m.store = pyo.Constraint(expr=sum(m.room.values()) <= 120 * count)
    m.total = pyo.Objective(
        expr=sum(m.line[i].cost_rate + charges[i] * m.line[i].running for i in range(count))
    )
    return m


def solve_and_report(name, build):
    """The seconds to a plan, and its exact cost."""
    building, m = timed(build)
    highs = pyo.SolverFactory("highs")
    solving, results = timed(lambda: highs.solve(m, options=HIGHS_OPTIONS))
    understated = (b.evaluation().cost_rate - pyo.value(b.cost_rate) for b in m.line.values())
    costing, exact = timed(lambda: pyo.value(m.total) + sum(understated))
    gap = 1 - results.problem.lower_bound / exact
    figure = (
        f"gap {gap:.3%} in {building + solving:.1f} s, of which {building:.1f} s to build; "
        f"exact cost {exact:.0f}, in {costing:.1f} s more"
    )
    report(name, figure, f"{GAP:.1%}", 0 <= gap <= GAP)
    return building + solving, exact


def seasons():
    plants = unlike_machines(20)
    seconds, exact = solve_and_report("20 machines, 12 periods", lambda: seasons_plan(plants, 12))
    building, m = timed(lambda: seasons_plan(plants, 12, smooth=True))
    bonmin, limit = pyo.SolverFactory("stlemq.bonmin"), 4 * seconds - building
    solving, results = timed(lambda: bonmin.solve(m, timelimit=limit, load_solutions=False))
    found = results.problem.upper_bound if len(results.solution) else np.inf
    outcome = f"{found:.0f}, {found / exact - 1:+.3%}," if found < np.inf else "no plan"
    figure = f"{outcome} in {building + solving:.0f} s"
    report("stlemq.bonmin, given four times as long", figure, "no better plan", found >= exact)


def repeated():
    plants = unlike_machines(20, "repeated")
    solve_and_report("The same with repeated breakdowns", lambda: seasons_plan(plants, 12))


def store():
    plants = unlike_machines(10) * 20  # each machine has a fixed charge of its own
    solve_and_report("200 machines of 10 kinds, both inputs", lambda: store_plan(plants, 5e-3))


if __name__ == "__main__":
    print(machine())
    parts = {part.__name__: part for part in (seasons, repeated, store)}
    for name in sys.argv[1:] or parts:
        parts[name]()
