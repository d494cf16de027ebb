"""Where a solve starts: again after a change, and on a large plan."""

import pickle

import pyomo.environ as pyo
import pytest
from plans import PLANS, build, period_plan, split_plan

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock

LIFE = dict(distribution="exponential", mean=20, reference_rate=600, stress_exponent=1)
PLANTS = {
    i: emq.Plant(**plant | {"failure": LIFE | {"mean": plant["failure"]["scale"]}})
    for i, plant in enumerate(split_plan(1)["plants"])
}


def order_plan(order=1600):
    m = pyo.ConcreteModel()
    m.order = pyo.Param(initialize=order, mutable=True)
    m.share = pyo.Var(list(PLANTS), bounds=(0, 600), initialize=200)
    m.line = EmqBlock(list(PLANTS), plant=PLANTS, inputs={"demand_rate": m.share})
    m.split = pyo.Constraint(expr=sum(m.share.values()) == m.order)
    m.cost = pyo.Objective(expr=sum(block.cost_rate for block in m.line.values()))
    return m


def least(m, solver="stlemq.ipopt", **keys):
    results = pyo.SolverFactory(solver).solve(m, **keys)
    pyo.assert_optimal_termination(results)
    return results.problem.upper_bound


def by_bounds(m, closed):
    m.order = 1100
    for i in (0, 2):
        m.share[i].setub(0 if closed else 600)


def by_fixing(m, closed):
    m.order = 1100
    for i in (0, 2):
        m.share[i].fix(0) if closed else m.share[i].unfix()


def by_a_constraint(m, closed):
    m.order = 1100
    m.del_component("off")
    if closed:
        m.off = pyo.Constraint(expr=m.share[0] + m.share[2] <= 0)


@pytest.mark.parametrize("change", [by_bounds, by_fixing, by_a_constraint])
def test_after_any_change_a_solve_is_as_good_as_on_a_fresh_model(change):
    m, fresh = order_plan(), order_plan()
    least(m)
    change(m, closed=True)
    least(m)
    for model in (m, fresh):
        change(model, closed=False)
    expected = least(fresh)
    copies = m.clone(), pickle.loads(pickle.dumps(m))
    assert least(m.clone(), options={"warm_start_init_point": "yes"}) > 1.001 * expected
    for model in (*copies, m):
        assert least(model) <= expected * (1 + 1e-8)


def test_a_run_of_orders_is_solved_as_well_as_each_alone():
    m = order_plan()
    for m.order in (480, 1680, 240, 900, 100, 700):
        assert least(m) <= least(order_plan(m.order.value)) * (1 + 1e-8)


def test_a_solve_that_is_not_loaded_leaves_the_values_and_the_next_start_alone():
    m = order_plan(100)
    least(m)
    m.order = 1100
    values = [variable.value for variable in m.component_data_objects(pyo.Var)]
    expected = least(m, load_solutions=False)
    assert [variable.value for variable in m.component_data_objects(pyo.Var)] == values
    assert least(m) == pytest.approx(expected, rel=1e-9)


def test_a_start_that_the_user_sets_is_kept():
    m = order_plan(500)
    least(m)
    for chosen in (1, 3):
        m.order = m.order.value + 1
        for i in PLANTS:
            m.share[i].value = m.order.value if i == chosen else 1e-3
        least(m)
        assert m.share[chosen].value == pytest.approx(m.order.value)


def test_what_the_search_found_outlasts_a_small_change():
    plan = PLANS[0]
    m = build(plan)
    best = least(m, "stlemq.search")
    m.coupling.set_value(m.coupling.body <= plan["space"] + 1e-4)
    assert least(m) < best < plan["one_run"] * (1 - 1e-5)


def test_a_plan_over_many_periods_takes_few_iterations():
    plants = [PLANTS[i % 4].replace({"costs.setup": 400 + 100 * i}) for i in range(10)]
    solver = pyo.SolverFactory("stlemq.ipopt")
    m = period_plan(plants, periods=6)
    direct = solver.solve(m.clone(), options={"max_iter": 3000})  # which is then not ours to tune
    staged = solver.solve(m)
    pyo.assert_optimal_termination(staged)
    assert staged.solver.iterations < min(direct.solver.iterations / 1.5, 120)
    assert staged.problem.upper_bound <= 1.003 * direct.problem.upper_bound
