"""Plants for the tests and benchmarks: the reference cases, and seeded random ones."""

import json
from itertools import product
from pathlib import Path

import numpy as np

import stlemq_model as emq
from stlemq_model.core.evaluation import controllable_cost

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
CASES = [json.loads(line) for line in (REFERENCE / "cases.jsonl").read_text().splitlines()]
FAILURES = ("exponential", "weibull", "gamma", "lognormal")
STEPPED = ("uniform", "fixed", "empirical")
PAIRS = list(product(FAILURES, FAILURES + STEPPED))

WEIBULL = emq.paper.plant(gamma=2, holding=0.01)
RELIABLE = emq.load_plant(ROOT / "stlemq_model" / "files" / "starter.toml")
FRAIL = emq.paper.plant().replace(
    {"accounting": "balanced", "breakdowns": "repeated", "failure.mean": 3.5}
)


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_time(rng, name, size):
    gamma_shape = between(rng, 0.6, 8)
    keys = {
        "exponential": dict(mean=size),
        "weibull": dict(shape=between(rng, 0.6, 5), scale=size),
        "gamma": dict(shape=gamma_shape, scale=size / gamma_shape),
        "lognormal": dict(median=size, sigma=between(rng, 0.25, 1.2)),
        "uniform": dict(low=size * rng.uniform(0, 0.9), high=1.5 * size),
        "fixed": dict(value=size),
        "empirical": dict(samples=(size * rng.lognormal(0, 0.7, 25)).tolist()),
    }
    return dict(distribution=name, **keys[name])


def random_plant(seed, failure="weibull", repair="exponential", **keys):
    """A plant whose units of stock, time and money each span five or more decades."""
    rng = np.random.default_rng(seed)
    demand, cycle = between(rng, 0.1, 1e5), between(rng, 1e-3, 1e2)
    top, holding = demand * between(rng, 1.2, 10), between(rng, 1e-3, 1e3) / cycle
    setup = holding * demand * cycle**2 / 2
    price = setup / (demand * cycle) * between(rng, 0.1, 300)
    life = cycle * between(rng, 0.01, 100)
    stress = dict(reference_rate=(demand + top) / 2, stress_exponent=between(rng, 0.2, 2.2))
    return emq.Plant(
        demand_rate=demand,
        max_rate=top,
        max_threshold=demand * cycle * between(rng, 0.3, 100),
        costs=dict(
            setup=setup,
            holding=holding,
            shortage=holding * between(rng, 2, 500),
            repair=setup / cycle * between(rng, 0.1, 100),
            resumption=setup * between(rng, 0.02, 0.8),
            maintenance=setup * between(rng, 0.01, 0.3),
        ),
        unit_cost=dict(
            base=price,
            linear=price / top * between(rng, 0.002, 0.5),
            inverse=price * demand * between(rng, 0.002, 1),
        ),
        failure=random_time(rng, failure, life) | stress,
        repair=random_time(rng, repair, min(life, 10 * cycle) * between(rng, 0.003, 1)),
        **keys,
    )


def random_policy(rng, plant):
    """A policy anywhere in the box, with each decision spread over four decades."""
    span = plant.max_rate - plant.demand_rate
    rate = plant.demand_rate + span * between(rng, 1e-4, 1)
    return rate, plant.max_threshold * between(rng, 1e-4, 1)


def logged_time(rng, name, mean, widest):
    """A time with this mean, and a shape from the whole range that factory logs show."""
    shapes = {
        "weibull": dict(shape=between(rng, 0.5, 5)),
        "lognormal": dict(sigma=between(rng, 0.25, widest)),
    }
    keys = random_time(rng, name, 1.0) | shapes.get(name, {})
    time = RELIABLE.replace({"repair": keys}).repair
    stretch = mean / (time.unit * time.moment(1))
    sized = keys.keys() - {"distribution", "shape", "sigma"}
    return keys | {key: (stretch * np.array(keys[key])).tolist() for key in sized}


def frail_plant(seed, failure="weibull", repair="lognormal", load=None):
    """A random plant with repeated breakdowns at this load, by default one from 1e-5 to 0.9."""
    plant, rng = random_plant(seed), np.random.default_rng([seed, 1])
    load = load or (rng.uniform(0.02, 0.9) if rng.random() < 0.7 else between(rng, 1e-5, 0.02))
    demand, top, costs = plant.demand_rate, plant.max_rate, plant.costs
    lot = np.sqrt(2 * costs.setup * demand / costs.holding)
    outage = lot * min(load * between(rng, 1e-3, 100), between(rng, 0.1, 3))
    stress = dict(reference_rate=top, stress_exponent=plant.failure.stress_exponent)
    times = {
        "failure": logged_time(rng, failure, outage / load / (top - demand), 2.0) | stress,
        "repair": logged_time(rng, repair, outage / demand, 1.6),
    }
    return plant.replace(times | {"breakdowns": "repeated"})


def assert_simulation_agrees(plant, at, cycles):
    run = emq.simulate(
        plant, at.rate, at.threshold, safety_stock=at.safety_stock, cycles=cycles, seed=2
    )
    # Events too rare for the simulation to have seen have no standard error.
    scales = dict.fromkeys(at.costs, controllable_cost(plant, at.cost_rate))
    scales["mean_backlog"] = at.mean_stock
    for name, error in run.standard_errors.items():
        model, simulated = (x.costs.get(name, getattr(x, name, None)) for x in (at, run))
        assert abs(model - simulated) <= 4.5 * error + 1e-4 * scales.get(name, 1), name
