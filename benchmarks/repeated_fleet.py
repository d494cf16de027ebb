"""Unlike machines with repeated breakdowns, against the same machines with single ones.

The baseline of a plan always has the same lives, lognormal repairs and no safety stock.
Arguments name the sizes of the plans to run, or `many` for `solve_many`; the default is all.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyomo.environ as pyo
from common import BALANCED, machine, peak_gigabytes, report, timed

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock

KINDS = {
    "lognormal repair": ("lognormal", 0.0),
    "300 samples": ("empirical", 0.0),
    "32 weighted samples": ("weighted", 0.0),
    "lognormal repair, free safety stock": ("lognormal", "free"),
    "fitted to logs": ("observed", 0.0),
}
READ = 20  # machines whose cost rate is read


def fleet(count, breakdowns, repair, safety_stock):
    """Each machine has its own shapes, scales and holding cost. Loads run from 0.03 to 0.4."""
    if repair == "observed":
        return [fitted_plant([count, i], breakdowns) for i in range(count)]
    rng, plants = np.random.default_rng(count), []
    for _ in range(count):
        shape, sigma, life, holding = rng.uniform([0.8, 0.4, 0.2, 0.01], [3, 1.1, 1.5, 0.1])
        samples = np.sort(rng.lognormal(np.log(0.3), sigma, 300))
        repairs = {
            "lognormal": dict(distribution="lognormal", median=0.3, sigma=sigma),
            "empirical": dict(distribution="empirical", samples=samples.tolist()),
            "weighted": dict(
                distribution="empirical",
                samples=[*samples[5:290:11].tolist(), *samples[-6:].tolist()],
                weights=[11] * 26 + [2] * 6,
            ),
        }
        changes = {"failure.shape": shape, "failure.scale": 50 * life, "costs.holding": holding}
        changes |= {"repair": repairs[repair], "breakdowns": breakdowns}
        plants.append(BALANCED.replace(changes | {"safety_stock": safety_stock}))
    return plants


def fitted_plant(seed, breakdowns):
    """From a log of 60 to 3,000 stops, to the minute. Nine in ten are jams, the rest breakdowns."""
    rng = np.random.default_rng(seed)
    stops, sigmas = int(60 * 50 ** rng.random()), rng.uniform([0.8, 0.4, 0.4], [1.8, 1, 1])
    lives = rng.lognormal(0, sigmas[0], stops), rng.weibull(rng.uniform(0.6, 2), stops)
    life = lives[rng.integers(2)]
    jams, long = rng.lognormal(np.log(0.08), sigmas[1], stops), rng.lognormal(0, sigmas[2], stops)
    repair = np.ceil(60 * np.where(rng.random(stops) < 0.9, jams, long)) / 60
    end = np.cumsum(life * rng.uniform(2, 20) / life.mean() + repair)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the fit, which is not what is measured
        fit = emq.fit_stops(end - repair, end, distribution="observed")
    stress = dict(reference_rate=BALANCED.max_rate, stress_exponent=1)
    changes = {"failure": fit.failure.to_dict() | stress, "repair": fit.repair.to_dict()}
    changes |= {"costs.holding": rng.uniform(0.01, 0.1), "breakdowns": breakdowns}
    return BALANCED.replace(changes)


def baseline_fleet(count, kind):
    if KINDS[kind][0] != "observed":
        return fleet(count, "single", "lognormal", 0.0)
    sigmas = np.linspace(0.4, 1.1, count).tolist()
    repairs = (dict(distribution="lognormal", median=0.1, sigma=sigma) for sigma in sigmas)
    plants = zip(fleet(count, "single", *KINDS[kind]), repairs, strict=True)
    return [plant.replace({"repair": repair}) for plant, repair in plants]


def solved_plan(plants):
    """The machines share an order and a store."""
    m, count = pyo.ConcreteModel(), len(plants)
    m.share = pyo.Var(range(count), bounds=(100, 400), initialize=300)
    m.line = EmqBlock(range(count), plant=dict(enumerate(plants)), inputs={"demand_rate": m.share})
    m.order = pyo.Constraint(expr=sum(m.share.values()) == 280 * count)
    m.store = pyo.Constraint(expr=sum(b.threshold for b in m.line.values()) <= 2000 * count)
    m.total = pyo.Objective(expr=sum(b.cost_rate for b in m.line.values()))
    pyo.assert_optimal_termination(pyo.SolverFactory("stlemq.ipopt").solve(m))
    return m


def plan(count, kind, is_baseline):
    """The seconds to build and solve, those to read a machine's cost in two ways, and the GB."""
    solved_plan([BALANCED.replace({"failure.shape": 1})] * 2)  # loads what is loaded on first use
    plants = baseline_fleet(count, kind) if is_baseline else fleet(count, "repeated", *KINDS[kind])
    seconds, m = timed(lambda: solved_plan(plants))
    costs = [m.line[i].cost_rate for i in range(min(count, READ))]
    alone = timed(lambda: [pyo.value(cost) for cost in costs])[0]
    in_a_sum = timed(lambda: pyo.value(sum(costs)))[0]
    return seconds, alone / len(costs), in_a_sum / len(costs), peak_gigabytes()


def many(count, kind, breakdowns):
    emq.solve_many([BALANCED.replace({"failure.shape": 1})])
    plants = fleet(count, breakdowns, *KINDS[kind])
    seconds, solutions = timed(lambda: emq.solve_many(plants))
    assert all(solution.status == "optimal" for solution in solutions)
    return seconds


def afresh(work, *arguments):
    """In a new process, so that it inherits no rule and no heap."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def in_turn(baseline, ours, rounds=1):
    """The medians of both. A machine's speed drifts, so the baseline runs before and after."""
    baselines, runs = [afresh(*baseline)], []
    for _ in range(rounds):
        runs.append(afresh(*ours))
        baselines.append(afresh(*baseline))
    return np.median(baselines, axis=0), np.median(runs, axis=0)


def report_plans(count):
    for kind in KINDS:
        rounds = 3 if count < 100 else 1
        single, ours = in_turn((plan, count, kind, True), (plan, count, kind, False), rounds)
        (baseline, *single_reading, _), (seconds, *reading, gigabytes) = single, ours
        ratio = seconds / baseline
        figure = f"{seconds:.1f} s against {baseline:.1f} s, {ratio:.1f}x; {gigabytes:.2f} GB"
        report(
            f"{count} machines, {kind}", figure, "at most 4x, 4 GB", ratio <= 4 and gigabytes < 4
        )
        for way, ours, single in zip(("alone", "in a sum"), reading, single_reading, strict=True):
            figure = f"{1e3 * ours:.0f} ms against {1e3 * single:.0f} ms, {ours / single:.1f}x"
            report(f"  pyo.value, {way}", figure, "at most 3x", ours <= 3 * single)


def report_many(count):
    for kind in KINDS:
        baseline, seconds = in_turn((many, count, kind, "single"), (many, count, kind, "repeated"))
        figure = f"{seconds:.1f} s against {baseline:.1f} s, {seconds / baseline:.1f}x"
        report(f"solve_many, {count} plants, {kind}", figure, "at most 5x", seconds <= 5 * baseline)


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ("60", "1000", "many"):
        report_many(1000) if part == "many" else report_plans(int(part))
