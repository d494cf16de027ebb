"""The cost of a safety stock, against a lattice reference, the simulator and queueing theory."""

import json

import numpy as np
import pytest
from plants import (
    PAIRS,
    REFERENCE,
    assert_simulation_agrees,
    between,
    frail_plant,
    random_plant,
    random_policy,
)

import stlemq_model as emq
from stlemq_model.core.evaluation import controllable_cost, evaluations
from stlemq_model.core.integration.rules import linked_rule
from stlemq_model.core.parameters import life_unit, load_of, parameters_of

CASES = [json.loads(line) for line in (REFERENCE / "safety.jsonl").read_text().splitlines()]


def assert_close(plant, got, cost_rate, fill_rate, tolerance):
    assert abs(got.cost_rate - cost_rate) <= tolerance * controllable_cost(plant, cost_rate)
    assert abs(got.fill_rate - fill_rate) <= tolerance


def outage(plant):
    return plant.demand_rate * plant.repair.unit * plant.repair.moment(1)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_a_reference_plant(case):
    plant = emq.Plant.from_dict(case["plant"])
    repeated = plant.breakdowns == "repeated"
    for point in case["points"]:
        there = plant.replace({"demand_rate": point.get("demand_rate", plant.demand_rate)})
        policy, reserve = (point["rate"], point["threshold"]), point["safety_stock"]
        expected = point["cost_rate"], point["fill_rate"]
        at = emq.evaluate(there, *policy, safety_stock=reserve)
        assert_close(there, at, *expected, 1e-4 if repeated else 1e-5)
        assert at.units_made == pytest.approx(there.demand_rate * at.cycle_length, rel=1e-9)
        p = parameters_of(there)._replace(safety_stock=reserve)
        (linked,) = evaluations(linked_rule(plant, ["demand_rate"]), p, *policy)
        assert_close(there, linked, *expected, 1e-3 if repeated else 1e-5)


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_every_pair_agrees_with_the_simulator(pair):
    name = "-".join(["repeated", *pair, "0"])
    (case,) = (case for case in CASES if case["name"] == name)
    plant = emq.Plant.from_dict(case["plant"])
    reserve = min(outage(plant), plant.max_threshold) / 2
    threshold = min(8 * reserve, plant.max_threshold)
    life = life_unit(parameters_of(plant), plant.demand_rate)
    rate = min(plant.demand_rate + threshold / life, plant.max_rate)  # so that runs do fail
    at = emq.evaluate(plant, rate, threshold, safety_stock=reserve)
    assert_simulation_agrees(plant, at, cycles=20_000)


@pytest.mark.parametrize("pair", PAIRS[::3], ids="-".join)
def test_single_breakdowns_agree_with_adaptive_integration(pair):
    plant, rng = random_plant(7, *pair), np.random.default_rng(7)
    plant = plant.replace({"max_threshold": plant.max_threshold + 30 * outage(plant)})
    for reserve in outage(plant) * np.array([1e-6, 0.3, 1.1, 30]):
        rate, span = random_policy(rng, plant)
        policy = rate, min(span + reserve, plant.max_threshold)
        at, exact = (
            emq.evaluate(plant, *policy, safety_stock=reserve, method=way)
            for way in ("fixed", "adaptive")
        )
        assert_close(plant, at, exact.cost_rate, exact.fill_rate, 1e-7)


@pytest.mark.parametrize(
    ("seed", "pair", "load"),
    [
        (1, ("weibull", "fixed"), 0.3),
        (2, ("lognormal", "lognormal"), 0.95),
        (3, ("gamma", "weibull"), 1e-3),
    ],
)
def test_repeated_breakdowns_agree_with_direct_integration(seed, pair, load):
    plant, rng = frail_plant(seed, *pair, load), np.random.default_rng(seed)
    plant = plant.replace({"max_threshold": 100 * outage(plant)})
    for _ in range(2):
        reserve, span = (outage(plant) * between(rng, 0.1, top) for top in (3, 30))
        policy = random_policy(rng, plant)[0], reserve + span
        at, exact = (
            emq.evaluate(plant, *policy, safety_stock=reserve, method=way)
            for way in ("fixed", "adaptive")
        )
        assert_close(plant, at, exact.cost_rate, exact.fill_rate, 1e-4)


@pytest.mark.parametrize("reserve", [0.2, 0.99, 1.0, 1.5, 2.7])
def test_a_hedging_point_has_erlangs_fill_rate(reserve):
    """With exponential lives and a fixed repair, depths follow the M/D/1 queue.

    A machine that never rests is down or catching up for a share of the time that is the chance
    of a depth above 0, so the fill rate follows from the queue's distribution of work.
    """
    plant = frail_plant(4, "exponential", "fixed", load=0.6).replace({"failure.stress_exponent": 0})
    load, level = load_of(plant), reserve * outage(plant)
    plant = plant.replace({"max_threshold": 2 * level})
    steps = np.arange(int(reserve) + 1)
    shares = load * (steps - reserve)
    below = (1 - load) * np.sum(shares**steps * np.exp(-shares) / np.cumprod(np.maximum(steps, 1)))
    stretch = plant.max_rate / plant.demand_rate  # a level is crossed on the way down too
    expected = 1 - stretch * (1 - below) / (1 - load + stretch * load)
    rate = plant.demand_rate * (1 + 1e-13)
    at = emq.evaluate(plant, rate, level * (1 + 1e-7), safety_stock=level)
    assert at.fill_rate == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("breakdowns", ["single", "repeated"])
def test_a_safety_stock_of_0_changes_nothing(breakdowns):
    plant = frail_plant(5).replace({"breakdowns": breakdowns})
    policy = random_policy(np.random.default_rng(5), plant)
    plain = emq.evaluate(plant, *policy)
    free = emq.evaluate(plant.replace({"safety_stock": "free"}), *policy, safety_stock=0)
    assert_close(plant, free, plain.cost_rate, plain.fill_rate, 1e-8)


@pytest.mark.parametrize(
    ("keys", "given", "message"),
    [
        ({"safety_stock": "free"}, None, "safety_stock is missing"),
        ({}, -1, "at least 0"),
        ({}, 5000, "less than threshold"),
        ({"accounting": "published"}, 100, "no form with a safety stock"),
        ({"accounting": "published", "safety_stock": "free"}, 0, "no form with a safety stock"),
        ({"safety_stock": "auto"}, 0, "at least 0, or 'free'"),
        ({"safety_stock": 1e9}, 0, "less than max_threshold"),
        ({"min_fill_rate": 99}, 0, "less than 1"),
    ],
)
def test_a_bad_safety_stock_or_floor_is_named(keys, given, message):
    plant = emq.paper.plant().replace({"accounting": "balanced"})
    with pytest.raises(emq.InputError, match=message):
        emq.evaluate(plant.replace(keys), 900, 5000, safety_stock=given)
