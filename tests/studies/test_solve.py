"""The search of the box, and what a solution says."""

import pickle

import numpy as np
import pytest
from plants import FRAIL, RELIABLE, WEIBULL, random_plant

import stlemq_model as emq
from stlemq_model.core.box import box_of
from stlemq_model.core.evaluation import cost_rate
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.plant import paths

NEVER_RESTS = RELIABLE.replace({"costs.holding": 10})
DEAR_SHORTAGE = RELIABLE.replace({"repair.mean": 3, "costs.shortage": 200})


@pytest.mark.parametrize("seed", range(100, 160))
def test_no_point_of_a_dense_grid_beats_solve(seed):
    plant = random_plant(seed, "weibull" if seed % 3 else "exponential")
    best, p = emq.solve(plant), parameters_of(plant)
    box, demand = box_of(p), plant.demand_rate
    rates = demand + np.geomspace(box.min_rate - demand, box.max_rate - demand, 200)
    levels = np.geomspace(box.min_threshold, box.max_threshold, 400)[:, None]
    grid = cost_rate(fixed_rule(structure_of(plant)), p, rates, levels)
    assert best.status == "optimal"
    assert best.cost_rate <= grid.min() * (1 + 1e-10)
    assert box.min_rate - demand <= 1e-4 * (plant.max_rate - demand)
    assert box.min_threshold <= 1e-4 * plant.max_threshold


def test_a_branch_of_minima_that_ends_between_two_rows_is_searched():
    plant = random_plant(851_236, "weibull", "fixed", accounting="published")
    plant = plant.replace({"failure.shape": 3})
    best, on_the_edge = emq.solve(plant), emq.solve(plant, threshold=plant.max_threshold)
    assert best.threshold == plant.max_threshold
    assert best.cost_rate == pytest.approx(on_the_edge.cost_rate, rel=1e-10)


def test_a_stored_minimum_is_found_under_its_module():
    assert pickle.loads(b"cstlemq_model.core.search\nMinimum\n.") is type(
        emq.solve(WEIBULL).local_minima[0]
    )


@pytest.mark.parametrize("limit", [1e9, 1e30, 1e100])
def test_a_huge_limit_changes_nothing(limit):
    best, expected = emq.solve(WEIBULL.replace({"max_threshold": limit})), emq.solve(WEIBULL)
    assert (best.rate, best.threshold) == pytest.approx((expected.rate, expected.threshold))


def test_edges_are_told_in_words():
    best = emq.solve(NEVER_RESTS)
    assert best.multipliers["min_rate"] > 0
    assert "P -> D" in best.message
    assert any("never rests" in warning for warning in best.warnings)
    assert "min_rate" in emq.solve(NEVER_RESTS.replace({"min_rate": 310})).message
    assert "max_threshold" in emq.solve(RELIABLE.replace({"max_threshold": 500})).message
    assert not emq.solve(RELIABLE, rate=500).message


@pytest.mark.parametrize("zero", [["holding"], ["setup", "maintenance"], ["shortage", "repair"]])
def test_zero_costs_are_valid(zero):
    best = emq.solve(RELIABLE.replace({f"costs.{name}": 0 for name in zero}))
    assert best.status == "optimal"
    assert [best.evaluation.costs[name] for name in zero] == [0] * len(zero)


def test_a_plant_that_costs_nothing():
    free = RELIABLE.replace({path: 0 for path in paths(RELIABLE) if "cost" in path})
    best = emq.solve(free)
    assert (best.status, best.cost_rate) == ("optimal", 0)


def test_either_decision_can_be_held():
    best = emq.solve(WEIBULL)
    assert emq.solve(WEIBULL, rate=best.rate).threshold == pytest.approx(best.threshold)
    assert emq.solve(WEIBULL, threshold=best.threshold).rate == pytest.approx(best.rate)
    both = emq.solve(WEIBULL, rate=900, threshold=50)
    assert both.evaluation == emq.evaluate(WEIBULL, 900, 50)


@pytest.mark.parametrize(
    ("plant", "held"),
    [
        (RELIABLE, {}),
        (RELIABLE.replace({"max_threshold": 500}), {}),
        (RELIABLE.replace({"min_rate": 700}), {}),
        (RELIABLE.replace({"repair": dict(distribution="uniform", low=0.1, high=2)}), {}),
        (RELIABLE, {"rate": 450}),
        (NEVER_RESTS, {}),
        (FRAIL, {}),
        (DEAR_SHORTAGE.replace({"safety_stock": "free"}), {}),
        (DEAR_SHORTAGE.replace({"safety_stock": "free", "max_threshold": 900}), {"rate": 800}),
        (DEAR_SHORTAGE.replace({"min_fill_rate": 0.9995}), {"safety_stock": 2500}),
        (DEAR_SHORTAGE.replace({"safety_stock": "free", "min_fill_rate": 0.9995}), {}),
    ],
    ids=[
        *("interior", "max_threshold", "min_rate", "uniform", "held", "edge", "max_rate"),
        *("free", "free-limited", "given-floor", "free-floor"),
    ],
)
def test_sensitivities_match_solving_again(plant, held):
    best = emq.solve(plant, **held)
    found = emq.sensitivities(best)
    assert {"demand_rate", "costs.holding", "failure.stress_exponent"} <= found.keys()
    for path, slopes in found.items():
        step = 1e-3 * (1 - slopes.value if path == "min_fill_rate" else slopes.value)
        changed = [best.plant.replace({path: slopes.value + s}) for s in (step, -step)]
        up, down = (emq.solve(each, rate=held.get("rate")) for each in changed)
        for name in ("cost_rate", "rate", "threshold", "safety_stock"):
            expected = (getattr(up, name) - getattr(down, name)) / (2 * step)
            small = 1e-5 * getattr(best, name) / slopes.value
            assert getattr(slopes, name) == pytest.approx(expected, rel=2e-3, abs=small), path
