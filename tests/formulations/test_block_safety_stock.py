"""The safety stock and the floor on the fill rate, in EmqBlock and emq_function."""

import json
import pickle

import pyomo.environ as pyo
import pytest
from plants import FRAIL, REFERENCE, RELIABLE

import stlemq_model as emq
from stlemq_model.casadi import emq_function
from stlemq_model.core.evaluation import controllable_cost
from stlemq_model.pyomo import EmqBlock

CASES = [json.loads(line) for line in (REFERENCE / "safety.jsonl").read_text().splitlines()]
# A block with repeated breakdowns takes a second to compile, so two stand for the rest.
SOME_REPEATED = ("repeated-weibull-exponential-0", "repeated-weibull-gamma-0")
CASES = [
    case
    for case in CASES
    if case["plant"].get("breakdowns") != "repeated" or case["name"] in SOME_REPEATED
]
FREE = FRAIL.replace({"safety_stock": "free", "demand_rate": 200, "costs.holding": 0.5})


def lone(plant, m=None, **inputs):
    m = pyo.ConcreteModel() if m is None else m
    m.press = EmqBlock(plant=plant, inputs=inputs)
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def least(m, solver="stlemq.ipopt"):
    results = pyo.SolverFactory(solver).solve(m)
    pyo.assert_optimal_termination(results)
    return results.problem.upper_bound


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_a_lone_block_has_the_reference_figures_and_reaches_the_best(case):
    plant, floored = emq.Plant(**case["plant"]), case.get("with_floor")
    accuracy = 1e-4 if plant.breakdowns == "repeated" else 1e-5
    function, m = emq_function(plant), lone(plant)
    slack = accuracy * controllable_cost(plant, case["best"]["cost_rate"])
    assert least(m) <= case["best"]["cost_rate"] + slack

    for point in (point for point in case["points"] if "demand_rate" not in point):
        policy = {name: point[name] for name in ("rate", "threshold", "safety_stock")}
        for name, value in policy.items():
            m.press.component(name).set_value(value)
        allowed = accuracy * controllable_cost(plant, point["cost_rate"])
        for found in (function(**policy), m.press.evaluation().to_dict()):
            assert float(found["cost_rate"]) == pytest.approx(point["cost_rate"], abs=allowed)
            assert float(found["fill_rate"]) == pytest.approx(point["fill_rate"], abs=accuracy)

    if floored:
        m = lone(plant.replace({"min_fill_rate": floored["min_fill_rate"]}))
        # An error in the fill rate costs what the floor's dual says.
        assert (
            least(m)
            <= floored["cost_rate"] + slack + 2e-5 * m.dual[m.press.limits["min_fill_rate"]]
        )
        assert m.press.evaluation().fill_rate >= floored["min_fill_rate"] - 1e-8


def test_a_plant_without_the_keys_has_no_more_variables_or_inputs():
    m = lone(RELIABLE)
    assert [v.local_name for v in m.component_data_objects(pyo.Var)] == ["rate", "threshold"]
    assert not list(m.component_data_objects(pyo.Constraint))
    assert pyo.value(m.press.safety_stock) == 0
    assert emq_function(RELIABLE.replace({"safety_stock": 50})).name_in() == ["rate", "threshold"]
    inputs = emq_function(FREE, ["costs.holding"]).name_in()
    assert inputs == ["rate", "threshold", "safety_stock", "costs_holding"]


@pytest.mark.parametrize("min_threshold", [None, 100, 2500])
@pytest.mark.parametrize("kind", ["Param", "Var", "expression", "fixed"])
def test_a_safety_stock_is_the_same_however_it_is_given(kind, min_threshold):
    plant = FREE.replace({"min_threshold": min_threshold})
    given = plant.replace({"safety_stock": 400})
    m = pyo.ConcreteModel()
    m.level, m.x = pyo.Param(initialize=30, mutable=True), pyo.Var()
    if kind == "fixed":
        lone(plant, m).press.safety_stock.fix(400)
    else:
        link = {"Param": m.level, "Var": m.x, "expression": 2 * m.x - 400}[kind]
        m.x.value = None if kind == "Var" else 250
        lone(plant.replace({"safety_stock": 0}), m, safety_stock=link)
    m.pin = pyo.Constraint(expr=m.x == m.level)
    m.level = 400
    assert least(m) == pytest.approx(least(lone(given)), rel=1e-8)
    at = m.press.evaluation()
    assert at.safety_stock == pytest.approx(400)
    assert at.cost_rate == pytest.approx(emq.evaluate(given, at.rate, at.threshold).cost_rate)
    assert m.press.check() == emq.check(given, at.rate, at.threshold, safety_stock=at.safety_stock)


def test_a_free_safety_stock_fills_the_critical_fraction():
    m = lone(FREE)
    for model in (m.clone(), pickle.loads(pickle.dumps(m)), m):
        least(model)
        costs = FREE.costs
        fraction = costs.shortage / (costs.shortage + costs.holding)
        assert pyo.value(model.press.fill_rate) == pytest.approx(fraction, abs=1e-7)


def test_the_edge_is_the_hedging_point_of_bielecki_and_kumar():
    plant = emq.Plant(
        demand_rate=600,
        max_rate=1000,
        max_threshold=1e5,
        costs=dict(setup=0, holding=0.01, shortage=0.3, repair=0, resumption=0, maintenance=0),
        unit_cost=dict(base=0, linear=0, inverse=0),
        failure=dict(distribution="exponential", mean=20),
        repair=dict(distribution="exponential", mean=4),
        breakdowns="repeated",
        safety_stock="free",
    )
    m = lone(plant)
    m.press.rate.setub(600.001)  # their machine never rests, and has one level
    m.one_level = pyo.Constraint(expr=m.press.threshold <= m.press.safety_stock + 0.01)
    assert least(m) == pytest.approx(107.7206, rel=1e-5)
    at = m.press.evaluation()
    assert (at.safety_stock, at.threshold) == pytest.approx((8772.06, 8772.06), rel=1e-3)


@pytest.mark.parametrize("linked", [False, True])
def test_the_dual_of_the_floor_is_the_cost_of_service(linked):
    def model(floor):
        if not linked:
            return lone(FREE.replace({"min_fill_rate": floor}))
        m = pyo.ConcreteModel()
        m.floor = pyo.Param(initialize=0.5, mutable=True)
        lone(FREE.replace({"min_fill_rate": 0.9}), m, min_fill_rate=m.floor)
        m.floor = floor
        return m

    least(m := model(0.98))
    slope = (least(model(0.9801)) - least(model(0.9799))) / 2e-4
    assert m.press.evaluation().fill_rate == pytest.approx(0.98, abs=1e-8)
    assert m.dual[m.press.limits["min_fill_rate"]] == pytest.approx(slope, rel=1e-4)


def test_a_floor_out_of_reach_is_infeasible_by_name():
    m = lone(FREE.replace({"min_fill_rate": 0.9999, "max_threshold": 100}))
    report = pyo.SolverFactory("stlemq.ipopt").solve(m, load_solutions=False).solver
    assert report.termination_condition == "infeasible"
    assert "min_fill_rate" in report.message


@pytest.mark.parametrize("safety_stock", [0, "free"])
@pytest.mark.parametrize("closed_by", ["Param", "fixed", "constraint"])
def test_a_closed_machine_meets_its_floor_for_nothing(closed_by, safety_stock):
    m = pyo.ConcreteModel()
    if closed_by == "Param":
        m.demand = pyo.Param(initialize=0, mutable=True)
    else:
        m.demand = pyo.Var(bounds=(0, 300))
        m.closed = pyo.Constraint(expr=m.demand <= 0)
    plant = FREE.replace({"min_fill_rate": 0.999, "safety_stock": safety_stock})
    lone(plant, m, demand_rate=m.demand)
    if closed_by == "fixed":
        m.demand.fix(0)
    assert least(m) < 1e-5 * least(lone(FREE))
    assert m.press.evaluation().fill_rate >= 0.999


def test_a_scaled_model_keeps_its_safety_stock():
    m, scaling = lone(FREE.replace({"min_fill_rate": 0.98})), "core.scale_model"
    scaled = pyo.TransformationFactory(scaling).create_using(m, rename=False)
    least(scaled)
    least(m)
    assert scaled.press.evaluation().safety_stock == pytest.approx(m.press.safety_stock(), rel=1e-4)


def test_another_solver_reads_the_nl_file():
    import pyomo_pounce  # noqa: F401

    plant = FREE.replace({"min_fill_rate": 0.98})
    m = lone(plant)
    m.press.safety_stock.value, m.press.threshold.value = 100, 2000
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    assert m.press.evaluation().cost_rate == pytest.approx(least(lone(plant)), rel=1e-6)


def test_the_functions_limits_follow_its_inputs():
    plant = RELIABLE.replace({"safety_stock": 50, "min_threshold": 100})
    function = emq_function(plant, ["safety_stock"], ["min_threshold"])
    assert float(function(rate=500, threshold=900)["min_threshold"]) == 100
    found = function(rate=500, threshold=900, safety_stock=300)
    assert 300 < float(found["min_threshold"]) < 300.001
    expected = emq.evaluate(plant, 500, 900, safety_stock=300, method="adaptive")
    assert float(found["cost_rate"]) == pytest.approx(expected.cost_rate, rel=1e-8)


@pytest.mark.parametrize("store", [8000, 7900])  # so tight that IPOPT's first try may get stuck
def test_three_fitted_machines_share_an_order_and_a_store_under_a_floor(store):
    lines = (REFERENCE / "repeated.jsonl").read_text().splitlines()
    cases = {case["name"]: case["plant"] for case in map(json.loads, lines)}
    keys = {"safety_stock": "free", "min_fill_rate": 0.99}
    names = ["fitted-bottling", "fitted-assembly", "fitted-mill"]
    plants = {name: emq.Plant(**cases[name] | keys) for name in names}
    m = pyo.ConcreteModel()
    m.share = pyo.Var(names, bounds=(0, 800), initialize=400)
    m.line = EmqBlock(names, plant=plants, inputs={"demand_rate": m.share})
    m.order = pyo.Constraint(expr=sum(m.share.values()) == 1500)
    m.store = pyo.Constraint(expr=sum(block.threshold for block in m.line.values()) <= store)
    m.cost = pyo.Objective(expr=sum(block.cost_rate for block in m.line.values()))
    least(m)
    assert sum(block.threshold.value for block in m.line.values()) == pytest.approx(store)
    assert max(block.safety_stock.value for block in m.line.values()) > 100
    for name, block in m.line.items():
        at, plant = block.evaluation(), plants[name].replace({"demand_rate": m.share[name].value})
        policy = dict(rate=at.rate, threshold=at.threshold, safety_stock=at.safety_stock)
        exact = emq.evaluate(plant, **policy, method="adaptive")
        allowed = 1e-3 * controllable_cost(plant, exact.cost_rate)
        assert at.cost_rate == pytest.approx(exact.cost_rate, abs=allowed)
        assert at.fill_rate >= 0.99 - 1e-8
        assert exact.fill_rate >= 0.99 - 1e-4
