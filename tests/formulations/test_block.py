"""EmqBlock and emq_function inside host models."""

import pickle
import runpy

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from plants import FRAIL, RELIABLE, ROOT, WEIBULL, random_plant
from pyomo.util.check_units import assert_units_consistent

import stlemq_model as emq
from stlemq_model.casadi import emq_function
from stlemq_model.core.parameters import linkable
from stlemq_model.core.plant import paths
from stlemq_model.pyomo import EmqBlock

each_solver = pytest.mark.parametrize("solver", ["stlemq.ipopt", "stlemq.cyipopt"])


def solve(m, solver="stlemq.ipopt", **keys):
    results = pyo.SolverFactory(solver).solve(m, **keys)
    pyo.assert_optimal_termination(results)
    return results


def finish(m, plant=RELIABLE, **inputs):
    m.press = EmqBlock(plant=plant, inputs=inputs)
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    return m


def assert_at(block, best):
    at = block.evaluation()
    assert at.cost_rate == pytest.approx(best.cost_rate, rel=1e-8)
    assert (at.rate, at.threshold) == pytest.approx((best.rate, best.threshold), rel=1e-4)


@each_solver
def test_uncoupled_machines_reach_their_own_optima(solver):
    """A third of these sit on the edge P -> D, and their costs span ten decades."""
    plants = [random_plant(seed).replace({"failure.shape": 1 + seed % 3}) for seed in range(24)]
    best = emq.solve_many(plants)
    m = pyo.ConcreteModel()
    m.line = EmqBlock(range(24), plant=dict(enumerate(plants)))
    m.total = pyo.Objective(expr=sum(m.line[i].cost_rate / best[i].cost_rate for i in range(24)))
    solve(m, solver)
    for i, expected in enumerate(best):
        assert m.line[i].evaluation().cost_rate == pytest.approx(expected.cost_rate, rel=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_plans_with_variable_demand_converge(seed):
    plant = random_plant(seed).replace({"failure.shape": 2})
    demand, plants = plant.demand_rate, {0: plant}
    plants[1] = plant.replace({"failure.scale": 2 * plant.failure.scale})
    m = pyo.ConcreteModel()
    m.share = pyo.Var([0, 1], bounds=(demand / 3, (demand + plant.max_rate) / 2))
    m.line = EmqBlock([0, 1], plant=plants, inputs={"demand_rate": m.share})
    m.demand = pyo.Constraint(expr=m.share[0] + m.share[1] == 1.8 * demand)
    stock = sum(block.threshold for block in m.line.values())
    m.store = pyo.Constraint(expr=stock <= 0.7 * pyo.value(stock))
    m.total = pyo.Objective(expr=sum(block.cost_rate for block in m.line.values()))
    total = solve(m).problem.upper_bound
    assert total == pytest.approx(sum(b.evaluation().cost_rate for b in m.line.values()), rel=1e-8)


@each_solver
def test_the_planning_example_and_its_duals(solver):
    example = runpy.run_path(str(ROOT / "examples/planning.py"))
    m = example["build_plan"]()
    total = solve(m, solver).problem.upper_bound
    separate = 0
    for name, plant in example["plants"].items():
        own, block = plant.replace({"demand_rate": m.share[name].value}), m.line[name]
        at = emq.evaluate(own, block.rate.value, block.threshold.value, method="adaptive")
        separate += at.cost_rate
        assert at.fill_rate >= 0.98 - 1e-7
    assert total == pytest.approx(separate, rel=1e-8)

    price, totals = m.dual[m.store], []
    for storage in (599.9, 600.1):
        m.storage = storage
        results = solve(m, solver)
        assert not results.solver.rebuilt
        totals.append(results.problem.upper_bound)
    assert price < -0.1
    assert price == pytest.approx((totals[1] - totals[0]) / 0.2, rel=1e-4)


@pytest.mark.parametrize("plant", [RELIABLE, FRAIL], ids=["single", "repeated"])
def test_every_linkable_parameter_follows_its_input(plant):
    old = {path: paths(plant)[path] for path in linkable(plant)}
    rng = np.random.default_rng(0)
    new = {path: value * rng.uniform(0.97, 1.05) for path, value in old.items()}
    changed = plant.replace(new)
    expected = emq.evaluate(changed, 700, 900)

    function = emq_function(plant, list(old), ["holding_cost", "sustainable_rate"])
    found = function(rate=700, threshold=900, **{k.replace(".", "_"): v for k, v in new.items()})
    assert float(found["holding_cost"]) == pytest.approx(expected.costs["holding"], rel=1e-10)
    sustainable = emq.check(changed, 700, 900).sustainable_rate
    assert float(found["sustainable_rate"]) == pytest.approx(sustainable)

    m = pyo.ConcreteModel()
    m.p = pyo.Param(list(old), initialize=old, mutable=True)
    solve(finish(m, plant, **dict(m.p.items())))
    m.p.store_values(new)
    assert not solve(m).solver.rebuilt
    assert_at(m.press, emq.solve(changed))
    fresh = finish(pyo.ConcreteModel(), changed).press
    assert m.press.rate.bounds == pytest.approx(fresh.rate.bounds, rel=1e-14)
    assert m.press.threshold.bounds == pytest.approx(fresh.threshold.bounds, rel=1e-14)

    m.press.rate.value, m.press.threshold.value = 700, 900
    for name in function.name_out()[:9]:
        assert float(found[name]) == pytest.approx(getattr(expected, name), rel=1e-10)
        assert pyo.value(m.press.component(name)) == pytest.approx(float(found[name]), rel=1e-10)


def test_expressions_are_defined_wherever_variables_go():
    inputs = ["demand_rate", "max_rate", "failure.mean", "repair.mean"]
    for plant in (FRAIL, FRAIL.replace({"breakdowns": "single"})):
        x = ca.SX.sym("x", 6)
        cost = emq_function(plant, inputs)(*ca.vertsplit(x))[0]
        both = ca.Function("both", [x], [ca.vertcat(cost, ca.gradient(cost, x))])
        for point in (
            [300, 0, 300, 2500, 3.5, 0.4],
            [200, -5, 900, 800, 3.5, 0.4],
            [0, 0, 0, 0, 3.5, 0.4],
            [900, 900, 300, 2500, -1, -1],
        ):
            assert np.isfinite(both(point).full()).all()


def test_capacity_and_stock_limit_as_variables_from_an_infeasible_start():
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(initialize=900)
    m.capacity = pyo.Var(bounds=(0, 5000), initialize=100)
    m.room = pyo.Var(initialize=0)
    finish(m, demand_rate=m.demand, max_rate=m.capacity, max_threshold=m.room)
    m.pins = pyo.ConstraintList(rule=[m.demand == 320, m.capacity == 580, m.room == 500])
    solve(m)
    pinned = RELIABLE.replace({"demand_rate": 320, "max_rate": 580, "max_threshold": 500})
    costs = [minimum.cost_rate for minimum in emq.solve(pinned).local_minima]
    assert pytest.approx(m.press.evaluation().cost_rate, rel=1e-8) in costs


def test_a_linked_demand_stays_on_the_stable_side():
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(1, 2000), initialize=1500)
    m.press = EmqBlock(plant=FRAIL, inputs={"demand_rate": m.demand})
    m.profit = pyo.Objective(expr=1e4 * m.demand - m.press.cost_rate, sense=pyo.maximize)
    solve(m)
    assert 360 < m.demand.value < emq.check(FRAIL, 900, 900).sustainable_rate


def test_a_param_that_makes_the_plant_impossible_is_infeasible():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=300, mutable=True)
    finish(m, FRAIL, demand_rate=m.demand)
    for m.demand in (400, 3000):
        assert (
            pyo.SolverFactory("stlemq.ipopt").solve(m).solver.termination_condition == "infeasible"
        )


@pytest.mark.parametrize(
    ("path", "message"),
    [("failure.shape", "failure.shape cannot be linked"), ("demand", "did you mean 'demand_rate'")],
)
def test_what_cannot_be_linked_is_refused_by_name(path, message):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    with pytest.raises(emq.InputError, match=message):
        finish(m, **{path: m.x})
    with pytest.raises(emq.InputError, match=message):
        emq_function(RELIABLE, [path])


def test_abstract_and_nested_models():
    def site(block, name):
        block.line = EmqBlock(block.model().LINES, plant=RELIABLE, inputs=inputs(block, name))

    def inputs(block, name):
        return {"demand_rate": block.model().demand, "costs.holding": block.model().rent[name]}

    m = pyo.AbstractModel()
    m.LINES = pyo.Set()
    m.demand = pyo.Param(m.LINES)
    m.rent = pyo.Param(["a", "b"], initialize={"a": 0.4, "b": 0.6}, mutable=True)
    m.site = pyo.Block(["a", "b"], rule=site)
    m.spare = EmqBlock(m.LINES, plant=RELIABLE, inputs={"demand_rate": m.demand})
    m.lone = EmqBlock(plant=RELIABLE)
    m.total = pyo.Objective(
        rule=lambda m: sum(b.cost_rate for s in m.site.values() for b in s.line.values())
    )
    instance = m.create_instance({None: {"LINES": {None: [1, 2]}, "demand": {1: 250, 2: 350}}})
    solve(instance)
    plant = RELIABLE.replace({"demand_rate": 350})
    assert_at(instance.site["b"].line[2], emq.solve(plant.replace({"costs.holding": 0.6})))
    assert_at(instance.spare[2], emq.solve(plant))
    assert_at(instance.lone, emq.solve(RELIABLE))


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_independent_before_and_after_a_solve(copy):
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(300, 400))
    finish(m, demand_rate=m.demand)
    for _ in range(2):
        twin = copy(m)
        twin.demand.setlb(350)
        solve(twin)
        solve(m)
        assert_at(twin.press, emq.solve(RELIABLE.replace({"demand_rate": 350})))
        assert_at(m.press, emq.solve(RELIABLE))


@pytest.mark.parametrize(("name", "value"), [("rate", 800), ("threshold", 900)])
def test_fixing_and_unfixing(name, value):
    m = finish(pyo.ConcreteModel())
    m.press.component(name).fix(value)
    solve(m)
    assert_at(m.press, emq.solve(RELIABLE, **{name: value}))
    m.press.component(name).unfix()
    solve(m)
    assert_at(m.press, emq.solve(RELIABLE))


@each_solver
@pytest.mark.parametrize("linked", [False, True])
def test_a_decisions_bound_has_its_multiplier(solver, linked):
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(300, 400))
    finish(m, **({"demand_rate": m.demand} if linked else {}))
    m.press.rate.setub(550)
    m.press.threshold.setlb(700)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, solver)
    slopes = emq.solve(RELIABLE, rate=550, threshold=700).multipliers
    assert m.rc[m.press.rate] == pytest.approx(-slopes["max_rate"], rel=1e-5)
    assert m.rc[m.press.threshold] == pytest.approx(slopes["min_threshold"], rel=1e-5)


def test_initialize_moves_to_the_best_minimum_for_new_inputs():
    m = pyo.ConcreteModel()
    m.holding = pyo.Param(initialize=0.5, mutable=True)
    finish(m, **{"costs.holding": m.holding})
    m.holding = 3
    m.press.initialize()
    assert_at(m.press, emq.solve(RELIABLE.replace({"costs.holding": 3})))


@pytest.mark.parametrize("linked", [False, True])
def test_scale_model(linked):
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(300, 400))
    finish(m, **({"demand_rate": m.demand} if linked else {}))
    m.press.rate.value = 800
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(m)
    solve(scaled)
    scaling.propagate_solution(scaled, m)
    assert_at(m.press, emq.solve(RELIABLE))


def test_a_host_with_units():
    m, flow = pyo.ConcreteModel(), pyo.units.kg / pyo.units.day
    m.demand = pyo.Var(initialize=350, units=flow)
    m.order = pyo.Constraint(expr=m.demand == 350 * flow)
    assert_units_consistent(finish(m, demand_rate=m.demand))
    solve(m)
    assert_at(m.press, emq.solve(RELIABLE.replace({"demand_rate": 350})))


@pytest.mark.parametrize("accounting", ["balanced", "published"])
def test_a_machine_adds_at_most_8_kb_to_the_nl_file(tmp_path, accounting):
    m = pyo.ConcreteModel()
    m.line = EmqBlock(range(10), plant=WEIBULL.replace({"accounting": accounting}))
    m.total = pyo.Objective(expr=sum(block.cost_rate for block in m.line.values()))
    m.write(str(tmp_path / "plan.nl"))
    assert (tmp_path / "plan.nl").stat().st_size <= 10 * 8000


@pytest.mark.parametrize("repair", [{}, dict(distribution="lognormal", median=0.4, sigma=0.6)])
def test_a_solver_that_we_did_not_write_reads_the_nl_file(repair):
    import pyomo_pounce  # noqa: F401

    plant = WEIBULL.replace({"repair": repair} if repair else {})
    found, best = emq.solve(plant, solver="pyomo:pounce", start=(800, 5000)), emq.solve(plant)
    assert found.status == "optimal"
    assert (found.rate, found.threshold) == pytest.approx((best.rate, best.threshold), rel=1e-3)


def test_the_pricing_example_ends_at_a_maximum_of_profit():
    example = runpy.run_path(str(ROOT / "examples/pricing.py"))
    price, budget, found = (
        example["solution"].value(example[k]) for k in ("price", "budget", "profit")
    )

    def profit(price, budget):
        changes = {
            "demand_rate": 900 - 20 * price,
            "failure.scale": 5 + 10 * budget / (budget + 50),
        }
        best = emq.solve(example["plant"].replace(changes))
        return price * changes["demand_rate"] - best.cost_rate - budget

    assert found == pytest.approx(profit(price, budget), rel=1e-8)
    for step in (0.99, 1.01):
        assert found > max(profit(price * step, budget), profit(price, budget * step))


@pytest.mark.parametrize("start", [None, 0, 1e-3, 1, 5000])
def test_a_linked_demand_may_start_anywhere(start):
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(0, None), initialize=start)
    m.order = pyo.Constraint(expr=m.demand == 350)
    solve(finish(m, demand_rate=m.demand))
    assert_at(m.press, emq.solve(RELIABLE.replace({"demand_rate": 350})))


def test_a_param_that_switches_a_variable_into_an_input():
    m = pyo.ConcreteModel()
    m.on, m.extra = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(350, 400))
    m.extra.value = 360
    solve(finish(m, demand_rate=pyo.Expr_if(m.on >= 1, m.extra, 300)))
    m.on = 1
    solve(m)
    assert_at(m.press, emq.solve(RELIABLE.replace({"demand_rate": 350})))


def test_values_set_after_building_are_checked():
    m = pyo.ConcreteModel()
    m.life = pyo.Param(initialize=12, mutable=True)
    finish(m, **{"failure.scale": m.life}).press.rate.fix(200)
    assert pyo.SolverFactory("stlemq.ipopt").solve(m).solver.termination_condition == "infeasible"
    m.life = -12
    with pytest.raises(emq.InputError, match=r"failure\.scale = -12"):
        solve(m)


def test_initialize_respects_a_fixed_decision():
    m = finish(pyo.ConcreteModel())
    m.press.rate.fix(301)
    m.press.initialize()
    assert_at(m.press, emq.solve(RELIABLE, rate=301))


def test_a_changed_param_gives_a_fresh_builds_minimum_unless_the_user_set_a_start():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=800, mutable=True)
    solve(finish(m, demand_rate=m.demand))
    m.demand = 300
    solve(m)
    assert_at(m.press, emq.solve(RELIABLE))
    m.demand = 301
    m.press.rate.value, m.press.threshold.value = 302, 950
    for _ in range(2):  # and solving again keeps to the user's local minimum
        solve(m)
        assert m.press.rate.value < 350


def test_an_input_left_out_keeps_the_plants_value():
    found = emq_function(RELIABLE, ["costs.holding"])(rate=500, threshold=700)["cost_rate"]
    assert float(found) == pytest.approx(emq.evaluate(RELIABLE, 500, 700).cost_rate)


def test_two_named_plants_share_one_c_file():
    code = ca.CodeGenerator("plants")
    for name, plant in (("press", RELIABLE), ("lathe", FRAIL)):
        code.add(emq_function(plant, name=name))
    assert all(code.dump().count(f"int {name}(") == 1 for name in ("press", "lathe"))
    for bad in ("two words", "", "jac", None):
        with pytest.raises(emq.InputError, match="name = "):
            emq_function(RELIABLE, name=bad)
