"""Every pair of distributions: worst error, expression size, and the time to build and solve."""

import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from common import machine, nested_scipy, report, timed

import stlemq_model as emq
from stlemq_model.formulations.pyomo.block import p1_model

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plants import PAIRS, random_plant, random_policy

PLANTS, POLICIES = 8, 8


def error(plant, policy):
    """Against the sum of the terms' sizes, since published accounting can cancel to nothing."""
    exact = emq.evaluate(plant, *policy, method="adaptive")
    difference = emq.evaluate(plant, *policy).cost_rate - exact.cost_rate
    return abs(difference) / sum(map(abs, exact.costs.values()))


def kilobytes(plant):
    with tempfile.TemporaryDirectory() as folder:
        p1_model(plant).write(str(path := Path(folder, "p1.nl")))
        return path.stat().st_size / 1000


print(machine())
print("| Failure | Repair | Error, balanced | Error, published | NL file (KB) | First solve (s) |")
print("|---|---|---:|---:|---:|---:|")
rng, times = np.random.default_rng(0), []
for i, pair in enumerate(PAIRS):
    plants = [random_plant(1000 + PLANTS * i + k, *pair) for k in range(PLANTS)]
    seconds, solutions = zip(
        *(timed(lambda p=plant: emq.solve(p)) for plant in plants), strict=True
    )
    assert all(solution.status == "optimal" for solution in solutions)
    worst = [
        max(
            error(plant.replace({"accounting": accounting}), policy)
            for plant, best in zip(plants, solutions, strict=True)
            for policy in [(best.rate, best.threshold)]
            + [random_policy(rng, plant) for _ in range(POLICIES - 1)]
        )
        for accounting in ("balanced", "published")
    ]
    times.append(max(seconds))
    size = max(map(kilobytes, plants))
    print(
        f"| {' | '.join(pair)} | {worst[0]:.0e} | {worst[1]:.0e} | {size:.0f} | {times[-1]:.2f} |"
    )

baseline = timed(nested_scipy)[0]
for name, seconds, most in (("slowest", max(times), 3), ("median", median(times), 0.25)):
    figure = f"{seconds:.2f} s, {seconds / baseline:.2f} of the baseline's {baseline:.2f} s"
    report(f"{name} pair", figure, f"under {most}", seconds < most * baseline)
