"""The piecewise block, against `solve`, the reference plans and functions with known values."""

import pickle
import runpy

import numpy as np
import pyomo.environ as pyo
import pytest
from plans import MOST_SHARE, PLANS
from plants import FRAIL, RELIABLE, ROOT, between, frail_plant, random_plant
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs

import stlemq_model as emq
from stlemq_model.formulations.pyomo.piecewise import curves
from stlemq_model.pyomo import PiecewiseEmqBlock

highspy = pytest.importorskip("highspy")

PRESS = emq.Plant(**PLANS[-1]["plants"][0])  # its best local minimum changes with both inputs
# Its lives do not wear out, so a small store puts the floor out of reach.
SERVING = FRAIL.replace({"failure.mean": 200.0, "min_fill_rate": 0.99})


def lone(plant, ranges, tolerance=1e-3):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(ranges), bounds=ranges)
    m.press = PiecewiseEmqBlock(plant=plant, inputs=dict(m.x.items()), tolerance=tolerance)
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    return m


def costs_at(m, points):
    """The block's least cost at each point, or None where HiGHS finds it infeasible."""
    solver = Highs()
    keys = dict(load_solutions=False, raise_exception_on_nonoptimal_result=False, rel_gap=0)
    for point in points:
        for path, value in point.items():
            m.x[path].bounds = value, value
        results = solver.solve(m, **keys)
        infeasible = results.termination_condition == TerminationCondition.provenInfeasible
        yield None if infeasible else float(results.incumbent_objective)


def best_cost(plant, point):
    try:
        best = emq.solve(plant.replace(point))
    except emq.InputError:
        return None
    return best.cost_rate if best.status == "optimal" else None


def controllable(plant, cost):
    return cost - plant.demand_rate * plant.unit_cost.base


def random_points(ranges, count):
    """Half are spread evenly, and the rest over the three decades above the lower bounds."""
    rng = np.random.default_rng(count)
    for k in range(count):
        shares = [rng.random() if k % 2 else between(rng, 1e-3, 1) for _ in ranges]
        pairs = zip(ranges.items(), shares, strict=True)
        yield {path: low + share * (high - low) for (path, (low, high)), share in pairs}


def assert_follows_solve(plant, ranges, tolerance, count=12):
    """Returns how many of the random points were cut out."""
    m, points = lone(plant, ranges, tolerance), list(random_points(ranges, count))
    own, cut_out = controllable(plant, best_cost(plant, {})), 0
    for point, modelled in zip(points, costs_at(m, points), strict=True):
        true = best_cost(plant, point)
        assert (modelled is None) == (true is None), point
        if true is None:
            cut_out += 1
        else:
            allowed = tolerance * max(controllable(plant.replace(point), true), own / 10)
            assert 0 <= true - modelled <= allowed, point
    return cut_out


@pytest.mark.parametrize("plan", PLANS, ids=lambda plan: plan["name"])
def test_the_bound_and_the_gap_of_the_reference_plans(plan):
    plants = dict(enumerate(emq.Plant(**plant) for plant in plan["plants"]))
    m = pyo.ConcreteModel()
    if "space" in plan:
        path, sizes = "max_threshold", plan["sizes"]
        most = {i: min(plants[i].max_threshold, plan["space"] * sizes[i]) for i in plants}
        m.x = pyo.Var(list(plants), bounds=lambda m, i: (0, most[i]))
        m.store = pyo.Constraint(expr=sum(m.x[i] / sizes[i] for i in plants) <= plan["space"])
    else:
        path, m.x = "demand_rate", pyo.Var(list(plants), bounds=(0, MOST_SHARE))
        m.order = pyo.Constraint(expr=sum(m.x.values()) == plan["total"])
    m.line = PiecewiseEmqBlock(list(plants), plant=plants, inputs={path: m.x}, tolerance=5e-4)
    m.cost = pyo.Objective(expr=sum(plan["weights"][i] * m.line[i].cost_rate for i in plants))
    bound = pyo.SolverFactory("highs").solve(m).problem.lower_bound
    exact = sum(plan["weights"][i] * m.line[i].evaluation().cost_rate for i in plants)
    assert bound <= plan["best"]
    assert bound <= exact <= 1.001 * bound


@pytest.mark.parametrize(
    ("plant", "path"),
    [
        (random_plant(1), "demand_rate"),
        (random_plant(2, "gamma", "lognormal"), "max_threshold"),
        (random_plant(3, safety_stock="free"), "costs.shortage"),
        (random_plant(4), "failure.scale"),
        (frail_plant(5), "max_threshold"),
    ],
)
def test_one_input_against_solve(plant, path):
    own = emq.core.plant.paths(plant)[path]
    most = 3 * emq.solve(plant).threshold if path == "max_threshold" else 1.1 * own
    assert assert_follows_solve(plant, {path: (0, most)}, 1e-3) == 0


@pytest.mark.parametrize(
    "ranges",
    [
        {"max_threshold": (0, 1000), "demand_rate": (0, 400)},
        {"costs.holding": (0.1, 2), "costs.setup": (100, 2000)},
    ],
)
def test_two_inputs_against_solve(ranges):
    assert assert_follows_solve(PRESS, ranges, 5e-2, count=10) == 0


def test_a_curved_edge_is_cut_out_and_a_plan_on_it_keeps_its_floor():
    ranges = {"demand_rate": (300, 400), "max_threshold": (50, 400)}
    m = lone(SERVING, ranges, 2e-2)
    assert 0 < assert_follows_solve(SERVING, ranges, 2e-2) < 12
    m.x["demand_rate"].fix(333)
    m.cost.expr = m.x["max_threshold"]
    pyo.SolverFactory("highs").solve(m)
    least, best = m.x["max_threshold"].value, m.press.evaluation()
    assert best.fill_rate >= 0.99 - 1e-8
    assert best.threshold <= least
    assert best_cost(SERVING, {"demand_rate": 333, "max_threshold": 0.99 * least}) is None
    m.x["max_threshold"].value = 0.9 * least
    with pytest.raises(emq.InputError, match=r"press: min_fill_rate = 0\.99: out of reach"):
        m.press.evaluation()


def test_the_pole_at_the_sustainable_rate():
    most = emq.check(FRAIL, 1000, 1000).sustainable_rate
    points = [{"demand_rate": share * most} for share in (0.9, 0.99, 0.998, 1.0001, 1.5)]
    modelled = list(costs_at(lone(FRAIL, {"demand_rate": (0, 2 * most)}), points))
    assert modelled[3:] == [None, None]
    for point, cost in zip(points[:3], modelled, strict=False):
        true = best_cost(FRAIL, point)
        assert 0 <= true - cost <= 1e-3 * controllable(FRAIL.replace(point), true)


def with_known_cost(monkeypatch, cost):
    """A plant whose best cost is this function of its setup and holding costs."""
    monkeypatch.setattr(
        curves, "best_costs", lambda cases: np.array([cost(*point.values()) for _, point in cases])
    )
    return PRESS.replace({"unit_cost.base": 0, "costs.repair": np.random.default_rng().random()})


@pytest.mark.parametrize("seed", range(4))
def test_corners_anywhere_are_found(monkeypatch, seed):
    a, b, c = np.random.default_rng(seed).uniform(1e3, 3e3, (3, 6))

    def cost(x):
        return (a + b * (x - c / 3e3) ** 2 * 20).min()

    table = lone(with_known_cost(monkeypatch, cost), {"costs.setup": (0.1, 1.2)}).press._table
    for piece in table.pieces:
        vertices = piece.inputs["costs.setup"]
        at = np.linspace(vertices[0], vertices[-1], 1000)
        shortfall = 1 - np.interp(at, vertices, piece.costs) / np.vectorize(cost)(at)
        assert 0 <= shortfall.min() <= shortfall.max() <= 1e-3


def test_a_jump_gives_a_lower_bound_and_a_warning(monkeypatch):
    def cost(x, y):
        return 1000 + 300 * (y < x**2)

    ranges = {"costs.holding": (1, 1.5), "costs.setup": (0.5, 3)}
    with pytest.warns(emq.AccuracyWarning, match="press: cost_rate is a lower bound, but"):
        m = lone(with_known_cost(monkeypatch, cost), ranges, 2e-2)
    points = [dict(zip(ranges, (x, x**2 + 1e-4), strict=True)) for x in (1.03, 1.21, 1.44)]
    assert all(modelled <= 1000 for modelled in costs_at(m, points))


def binaries(m):
    return [v.local_name for v in m.component_data_objects(pyo.Var) if v.is_binary()]


def test_a_convex_curve_has_no_binaries():
    best = emq.solve(RELIABLE).threshold
    assert binaries(lone(RELIABLE, {"max_threshold": (0.6 * best, 3 * best)})) == []


def test_a_closed_machine_has_no_demand_and_no_cost():
    plant = PRESS.replace({"safety_stock": 100})  # which costs something at any demand
    m = lone(plant, {"demand_rate": (0, 50), "max_threshold": (500, 900)}, 5e-2)
    m.press.running.fix(0)
    m.cost.expr += -1e3 * m.x["demand_rate"] - m.x["max_threshold"]
    pyo.SolverFactory("highs").solve(m)
    assert [v.value for v in m.x.values()] == pytest.approx([0, 900])
    assert pyo.value(m.press.cost_rate) == m.press.evaluation().cost_rate == 0


def test_a_machine_that_can_run_nowhere():
    m = lone(PRESS, {"demand_rate": (0, 0)})
    pyo.SolverFactory("highs").solve(m)
    assert m.press.evaluation().cost_rate == 0
    with pytest.raises(emq.InputError, match="press: with demand_rate from 800 to 900, the"):
        lone(PRESS, {"demand_rate": (800, 900)})


def test_equal_plants_share_a_table_and_blocks_are_copied_and_written(tmp_path):
    m = lone(PRESS, {"demand_rate": (0, 600)})
    m.share = pyo.Var([1, 2], bounds=(0, 600))
    twins = {i: PRESS.replace({}) for i in (1, 2)}
    m.line = PiecewiseEmqBlock([1, 2], plant=twins, inputs={"demand_rate": m.share})
    assert m.line[1]._table is m.line[2]._table is m.press._table

    m.order = pyo.Constraint(expr=m.x["demand_rate"] == 123)
    true = best_cost(PRESS, {"demand_rate": 123})
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        pyo.SolverFactory("highs").solve(copy)
        assert copy.press.evaluation().cost_rate == pytest.approx(true, rel=1e-9)
    assert m.press.running.value is None
    for name in ("plan.lp", "plan.mps"):
        m.write(str(tmp_path / name))
        highs = highspy.Highs()
        highs.silent()
        assert highs.readModel(str(tmp_path / name)) == highspy.HighsStatus.kOk
        highs.run()
        assert highs.getObjectiveValue() == pytest.approx(pyo.value(copy.cost), rel=1e-4)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (lambda m: {"demand_rate": m.open_ended}, "open_ended: has no upper bound"),
        (lambda m: {"demand_rate": m.x, "costs.holding": m.rent}, "rent: a mutable Param"),
        (lambda m: {"demand_rate": m.rented}, "its bound rent holds a mutable Param"),
        (lambda m: {"demand_rate": 2 * m.x}, r"2\*x: must be a Var"),
        (lambda m: {"demand_rate": 100}, "one or two Vars, but has none"),
        (lambda m: {"failure.shape": m.x}, "failure.shape cannot be linked"),
        (
            lambda m: dict.fromkeys(["demand_rate", "max_rate", "costs.setup"], m.x),
            "has 3: demand_rate, max_rate, costs.setup",
        ),
    ],
)
def test_inputs_that_are_refused(inputs, message):
    m = pyo.ConcreteModel()
    m.rent = pyo.Param(initialize=1, mutable=True)
    m.x, m.open_ended = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, None))
    m.rented = pyo.Var(bounds=(0, m.rent))
    with pytest.raises(emq.InputError, match=message):
        m.press = PiecewiseEmqBlock(plant=PRESS, inputs=inputs(m))


@pytest.mark.parametrize("tolerance", [0, 1, float("nan"), "tight"])
def test_tolerances_that_are_refused(tolerance):
    with pytest.raises(emq.InputError, match=r"tolerance = .*: must be a number from"):
        lone(PRESS, {"demand_rate": (0, 9)}, tolerance)


def test_the_example_builds_a_plan_with_a_small_gap():
    example = runpy.run_path(str(ROOT / "examples/opening.py"))
    m = example["build_piecewise_plan"]()
    bound = pyo.SolverFactory("highs").solve(m).problem.lower_bound
    exact = example["print_plan"](m, lambda *run: m.line[run].running.value > 0.5)
    assert bound <= exact <= 1.001 * bound
