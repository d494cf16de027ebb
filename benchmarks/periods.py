"""Unlike machines with repeated breakdowns over many periods, against an earlier release.

The machines share a seasonal order and a store, carry inventory between periods, and keep a floor
on their fill rates. Times are on the clock, from the first line of model building.

`python benchmarks/periods.py MACHINES PERIODS` sets the size, by default 20 and 12. At that size
the release takes over a minute, and `--alone` leaves it out. `--search` times stlemq.search.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pyomo.environ as pyo
from common import machine, report

import stlemq_model as emq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plans import period_plan

ROOT = Path(__file__).parents[1]
RELEASE = "21ba6c7"


def unlike_plants(count):
    draw = np.random.default_rng(0).uniform

    def plant():
        life = dict(distribution="weibull", shape=draw(0.8, 2.5), scale=draw(5, 25))
        repair = dict(distribution="lognormal", median=draw(0.2, 0.6), sigma=draw(0.4, 1.1))
        max_rate = draw(700, 1100)
        costs = dict(setup=draw(300, 1500), holding=draw(0.25, 1), shortage=draw(2, 8))
        return emq.Plant(
            demand_rate=300,
            max_rate=max_rate,
            max_threshold=10_000,
            breakdowns="repeated",
            costs=costs | dict(repair=500, resumption=50, maintenance=20),
            unit_cost=dict(base=draw(9, 11), linear=draw(0.002, 0.006), inverse=draw(800, 2500)),
            failure=life | dict(reference_rate=600, stress_exponent=1),
            repair=repair,
        )

    return [plant() for _ in range(count)]


def solve_here(machines, periods, solver):
    """With whichever stlemq_model is first on the path."""
    began = perf_counter()
    m = period_plan(unlike_plants(machines), periods)
    built = perf_counter()
    results = pyo.SolverFactory(solver).solve(m)
    return dict(
        seconds=perf_counter() - began,
        building=built - began,
        iterations=results.solver.iterations,
        cost=results.problem.upper_bound,
        message=results.solver.message,
    )


def solve_with(source, arguments):
    """In a new process that imports stlemq_model from the folder `source`."""
    command = [sys.executable, __file__, "--here", *arguments]
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=environment))


def describe(name, run):
    print(
        f"       {name}: {run['seconds']:.1f} s, of which {run['building']:.1f} s to build; "
        f"{run['iterations']} iterations; cost {run['cost']:.1f}; {run['message']}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("machines", type=int, nargs="?", default=20)
    parser.add_argument("periods", type=int, nargs="?", default=12)
    for flag in ("--alone", "--search", "--here"):
        parser.add_argument(flag, action="store_true")
    given = parser.parse_args()
    if given.here:
        solver = "stlemq.search" if given.search else "stlemq.ipopt"
        print(json.dumps(solve_here(given.machines, given.periods, solver)))
        return

    print(machine())
    describe("now", now := solve_with(ROOT, sys.argv[1:]))
    if given.alone:
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        describe("release", then := solve_with(folder, sys.argv[1:]))
    ratio = then["seconds"] / now["seconds"]
    name = f"{given.machines} machines over {given.periods} periods"
    report(name, f"{ratio:.1f}x faster", "4x", ratio >= 4)


if __name__ == "__main__":
    main()
