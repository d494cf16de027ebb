"""The best policy with a safety stock, under a floor on the fill rate, or both."""

import json
import math

import numpy as np
import pytest
from plants import REFERENCE, RELIABLE
from scipy.optimize import minimize_scalar

import stlemq_model as emq


def cases(name):
    return [json.loads(line) for line in (REFERENCE / name).read_text().splitlines()]


SAFETY = cases("safety.jsonl")
FITTED = [case for case in cases("repeated.jsonl") if case["name"].startswith("fitted-")]
OFTEN_DOWN = RELIABLE.replace(
    {
        "breakdowns": "repeated",
        "max_threshold": 3000,
        "failure.distribution": "exponential",
        "failure.mean": 5,
        "repair.mean": 1.2,
        "costs.shortage": 12,
    }
)
FREE = OFTEN_DOWN.replace({"safety_stock": "free"})
FLOORED = FREE.replace({"min_fill_rate": 0.98})


def by_name(case):
    return case["name"]


@pytest.fixture(scope="module")
def solved():
    """The name, the expected best policy and the solution of each reference problem."""
    wanted = [(case, case.get(key)) for case in SAFETY for key in ("best", "with_floor")]
    wanted = [(case, best) for case, best in wanted if best]
    plants = [case["plant"] | {"min_fill_rate": best.get("min_fill_rate")} for case, best in wanted]
    pairs = zip(wanted, emq.solve_many(plants), strict=True)
    return [(case["name"], best, found) for (case, best), found in pairs]


def test_the_reference_optima_are_reached(solved):
    for name, best, found in solved:
        sold = found.plant.demand_rate * found.plant.unit_cost.base
        assert found.status == "optimal", name
        assert found.cost_rate - sold <= (best["cost_rate"] - sold) * (1 + 1e-4), name
        assert found.evaluation.fill_rate >= best.get("min_fill_rate", 0), name


def test_an_inner_optimum_fills_the_critical_share_of_demand_or_the_floor(solved):
    inner = [
        found
        for _, _, found in solved
        if found.safety_stock > 0 and found.threshold < found.plant.max_threshold
    ]
    assert sum(found.plant.min_fill_rate is None for found in inner) >= 10
    for found in inner:
        costs, floor = found.plant.costs, found.plant.min_fill_rate or 0
        critical = costs.shortage / (costs.shortage + costs.holding)
        assert found.evaluation.fill_rate == pytest.approx(max(critical, floor), abs=1e-5)


@pytest.mark.parametrize("case", SAFETY[::15], ids=by_name)
def test_solve_agrees_with_solve_many(case):
    plant = emq.Plant.from_dict(case["plant"] | {"min_fill_rate": 0.99})
    best, (expected,) = emq.solve(plant), emq.solve_many([plant])
    assert (best.status, best.message) == (expected.status, expected.message)
    assert best.cost_rate == pytest.approx(expected.cost_rate, rel=1e-9)
    assert best.multipliers == pytest.approx(expected.multipliers, rel=1e-2)


@pytest.mark.parametrize(("life", "repair", "shortage"), [(20, 4, 0.3), (5, 2, 0.05), (90, 3, 2)])
def test_the_hedging_point_of_bielecki_and_kumar(life, repair, shortage):
    demand, capacity, holding = 600, 1000, 0.01
    decay = 1 / (repair * demand) - 1 / (life * (capacity - demand))
    below = capacity / (capacity - demand) * repair / (life + repair)  # the share of time
    level = math.log(below * (holding + shortage) / holding) / decay
    cost = holding * (level + demand * life * repair / (life + repair))
    plant = emq.Plant(
        demand_rate=demand,
        max_rate=capacity,
        max_threshold=1e6,
        costs=dict(
            setup=0, holding=holding, shortage=shortage, repair=0, resumption=0, maintenance=0
        ),
        unit_cost=dict(base=0, linear=0, inverse=0),
        failure=dict(distribution="exponential", mean=life),
        repair=dict(distribution="exponential", mean=repair),
        breakdowns="repeated",
        safety_stock="free",
    )

    def hedging(r):
        return emq.evaluate(plant, demand * (1 + 1e-6), r + 0.01, safety_stock=r).cost_rate

    found = minimize_scalar(hedging, bounds=(0, 1e5))
    assert (found.x, found.fun) == pytest.approx((level, cost), rel=1e-5)
    # Their machine never rests. Ours may, and it cannot fail while it does.
    for held in ({}, {"rate": demand * (1 + 1e-6)}):
        best = emq.solve(plant, **held)
        assert best.status == "optimal"
        assert best.cost_rate < cost


@pytest.mark.parametrize("case", FITTED, ids=by_name)
def test_a_plant_from_a_public_log_reaches_99_percent(case, stlemq, tmp_path):
    keys = {"safety_stock": "free", "min_fill_rate": 0.99}
    (tmp_path / "fitted.json").write_text(json.dumps(case["plant"] | keys))
    found = json.loads(stlemq("solve", "fitted.json", "--verify", "--json").stdout)
    assert found["evaluation"]["fill_rate"] >= 0.99
    assert found["verification"]["confirmed"]


@pytest.mark.parametrize("safety_stock", ["free", 0, 150])
def test_the_floors_multiplier_is_the_slope_of_the_least_cost(safety_stock):
    plant = OFTEN_DOWN.replace({"safety_stock": safety_stock})
    low, best, high = (
        emq.solve(plant.replace({"min_fill_rate": 0.97 + step})) for step in (-1e-5, 0, 1e-5)
    )
    assert 0.97 <= best.evaluation.fill_rate < 0.97 + 1e-9
    assert "min_fill_rate" in best.message
    slope = (high.cost_rate - low.cost_rate) / 2e-5
    assert best.multipliers["min_fill_rate"] == pytest.approx(slope, rel=1e-4)


def test_a_floor_that_does_not_bind_changes_nothing():
    best, loose = emq.solve(FREE), emq.solve(FREE.replace({"min_fill_rate": 0.5}))
    assert loose.policy == pytest.approx(best.policy, rel=1e-6)
    assert (loose.multipliers["min_fill_rate"], loose.message) == (0, "")


@pytest.mark.parametrize("start", [None, (700, 900)])
def test_a_floor_out_of_reach_says_what_would_meet_it(start):
    plant = OFTEN_DOWN.replace({"max_threshold": 1500, "min_fill_rate": 0.98})
    plant = plant.replace({"min_threshold": 300})
    found, (batched,) = emq.solve(plant, start=start), emq.solve_many([plant])
    assert (found.status, found.message) == ("infeasible", batched.message)
    corner = emq.evaluate(plant, plant.max_rate, plant.max_threshold).fill_rate
    assert found.evaluation.fill_rate == pytest.approx(corner)
    assert f"is {math.floor(1e4 * corner) / 1e4:.4f}." in found.message
    assert 'with safety_stock = "free"' in found.message
    assert emq.solve(plant.replace({"safety_stock": "free"})).status == "optimal"
    store = float(found.message.partition("max_threshold = ")[2].partition(",")[0])
    assert emq.solve(plant.replace({"max_threshold": store})).status == "optimal"


def test_a_held_decision_is_named_if_it_puts_the_floor_out_of_reach():
    found = emq.solve(FLOORED, threshold=500)
    assert found.status == "infeasible"
    assert "It can be met with the threshold not held" in found.message


@pytest.mark.parametrize("plant", [FREE, FLOORED], ids=["free", "floor"])
def test_any_of_three_decisions_can_be_held(plant):
    best = emq.solve(plant)
    for names in (["rate"], ["threshold"], ["safety_stock"], ["rate", "threshold"]):
        found = emq.solve(plant, **{name: getattr(best, name) for name in names})
        assert (found.status, found.held) == ("optimal", tuple(names))
        assert found.policy == pytest.approx(best.policy, rel=1e-5)


@pytest.mark.parametrize(
    ("plant", "arguments", "message"),
    [
        (FREE, {"safety_stock": -1}, "must be at least 0"),
        (FREE, {"safety_stock": 3000}, "less than max_threshold"),
        (FREE, {"safety_stock": 500, "threshold": 400}, "less than threshold"),
        (FREE, {"start": (700, 900, 900)}, "start: safety_stock = 900.0"),
        (FREE, {"start": (700, 900, 1, 2)}, "must be a pair"),
        (OFTEN_DOWN, {"start": (700, 900, 50)}, "it is held at 0"),
        (emq.paper.plant(), {"safety_stock": 10}, "safety_stock = 10"),
    ],
)
def test_bad_safety_stocks_are_refused_by_name(plant, arguments, message):
    with pytest.raises(emq.InputError, match=message):
        emq.solve(plant, **arguments)


def test_a_picture_shows_the_cost_at_one_safety_stock_and_marks_the_floor():
    solid, dotted = emq.plots.cost_curves(FLOORED, rates=[700], safety_stock=200).lines
    for threshold, cost, shown in zip(*dotted.get_data(), solid.get_ydata(), strict=True):
        at = emq.evaluate(FLOORED, 700, threshold, safety_stock=200)
        assert cost == pytest.approx(at.cost_rate)
        assert np.isnan(shown) == (at.fill_rate < 0.98)
    best = emq.solve(FLOORED)
    assert f"r = {best.safety_stock:g}" in emq.plots.cost_contour(FLOORED, [best]).get_title()


def test_a_floor_is_not_met_by_restarting_every_second():
    """Lognormal lives hardly ever end at once, so the model would allow it, at a huge cost."""
    lines = (REFERENCE / "repeated.jsonl").read_text().splitlines()
    (case,) = (case for case in map(json.loads, lines) if case["name"] == "fitted-assembly")
    plant = emq.Plant.from_dict(case["plant"] | {"min_fill_rate": 0.99})
    for found in (emq.solve(plant), *emq.solve_many([plant])):
        assert (found.status, found.threshold) == ("infeasible", plant.max_threshold)
        assert 'safety_stock = "free"' in found.message
    allowed = emq.solve(plant.replace({"min_threshold": 1e-3}))
    assert allowed.status == "optimal"
    assert "very short runs" in allowed.warnings[0]
