"""Repeated breakdowns: every pair's error, size and first solve; then sweeps."""

import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pyomo.environ as pyo
from common import machine, nested_scipy, report, timed

import stlemq_model as emq
from stlemq_model.casadi import emq_function
from stlemq_model.pyomo import EmqBlock

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plants import PAIRS, frail_plant, random_policy

PLANTS, POLICIES = 3, 4


def errors(plant, policies):
    """The worst in cost and in fill rate, then the same with demand linked."""
    linked, found = emq_function(plant, ["demand_rate"]), []
    for policy in policies:
        exact = emq.evaluate(plant, **policy, method="adaptive")
        controllable = exact.cost_rate - plant.demand_rate * plant.unit_cost.base
        row = []
        for got in (
            emq.evaluate(plant, **policy).to_dict(),
            linked(**policy),
        ):
            row.append(abs(float(got["cost_rate"]) - exact.cost_rate) / controllable)
            row.append(abs(float(got["fill_rate"]) - exact.fill_rate))
        found.append(row)
    return np.max(found, axis=0)


def with_safety_stock(rng, plant):
    rate, threshold = random_policy(rng, plant)
    return dict(rate=rate, threshold=threshold, safety_stock=threshold * rng.uniform(0, 0.9))


def kilobytes(plant, linked):
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(initialize=plant.demand_rate)
    m.machine = EmqBlock(plant=plant, inputs={"demand_rate": m.demand} if linked else {})
    m.cost = pyo.Objective(expr=m.machine.cost_rate)
    with tempfile.TemporaryDirectory() as folder:
        m.write(str(path := Path(folder, "p1.nl")))
        return path.stat().st_size / 1000


def pairs():
    print("| Failure | Repair | Cost | Fill | Cost, linked | Fill, linked | NL (KB) | NL, linked |")
    print("|---|---|---:|---:|---:|---:|---:|---:|")
    rng, times, sizes = np.random.default_rng(0), [], []
    for i, pair in enumerate(PAIRS):
        seconds, worst, size = [], [], []
        for seed in range(2000 + PLANTS * i, 2000 + PLANTS * (i + 1)):
            plant = frail_plant(seed, *pair)
            spent, best = timed(lambda plant=plant: emq.solve(plant))
            assert best.status == "optimal"
            seconds.append(spent)
            plant = plant.replace({"safety_stock": "free"})
            policies = [dict(rate=best.rate, threshold=best.threshold, safety_stock=0.0)]
            policies += [with_safety_stock(rng, plant) for _ in range(POLICIES - 1)]
            worst.append(errors(plant, policies))
            size.append([kilobytes(plant, linked) for linked in (False, True)])
        times.append(max(seconds))
        sizes.append(np.max(size, axis=0))
        cells = [f"{x:.0e}" for x in np.max(worst, axis=0)] + [f"{x:.0f}" for x in sizes[-1]]
        print(f"| {' | '.join([*pair, *cells])} |", flush=True)

    baseline = timed(nested_scipy)[0]
    for name, seconds, most in (("slowest", max(times), 3), ("median", median(times), 1)):
        figure = f"{seconds:.2f} s, {seconds / baseline:.2f} of the baseline's {baseline:.2f} s"
        report(f"first solve, {name} pair", figure, f"at most {most}", seconds <= most * baseline)
    for name, size in zip(("fixed", "linked"), np.max(sizes, axis=0), strict=True):
        report(f"NL file, demand {name}", f"{size:.0f} KB", "at most 200 KB", size <= 200)


def demands(plant, count):
    """From a twentieth of what the machine can sustain up to nearly all of it."""
    limit = emq.check(plant, plant.max_rate, plant.max_threshold).sustainable_rate
    return [plant.replace({"demand_rate": d}) for d in limit * np.linspace(0.05, 0.97, count)]


def sweeps():
    plant = frail_plant(1, "lognormal", "lognormal", load=0.4)
    first = timed(lambda: emq.solve(plant))[0]
    # Shapes that differ by a hair share nothing with that solve.
    plants = demands(plant.replace({"repair.sigma": plant.repair.sigma + 1e-9}), 1000)
    sweep = timed(lambda: emq.solve_many(plants))[0]
    figure = f"{sweep:.1f} s, {sweep / first:.1f} first solves of {first:.2f} s"
    report("1,000 demand rates", figure, "at most 10", sweep <= 10 * first)

    plants = demands(plant.replace({"breakdowns": "single"}), 10_000)
    solving, solutions = timed(lambda: emq.solve_many(plants))
    checking = timed(lambda: [solution.warnings for solution in solutions])[0]
    figure = f"{checking:.1f} s, {checking / solving:.2f}x the time of solving them"
    report("warnings of 10,000 single-breakdown plants", figure, "at most 1x", checking <= solving)


if __name__ == "__main__":
    print(machine())
    emq.solve(frail_plant(0))  # loads what is loaded on first use
    for part in (sweeps, pairs):  # in this order, or `sweeps` would see no first solve
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
