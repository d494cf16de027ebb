"""stlemq.search, against dynamic programming and the search for one machine."""

import io
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from plans import MOST_SHARE, PLANS, best_on_a_grid, build, period_plan, split_plan, storage_plan
from plants import RELIABLE

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock
from stlemq_model.solvers_cfg.multistart import restarts

STORE, SPLIT = PLANS[0], PLANS[10]
LENIENT = dict(load_solutions=False, raise_exception_on_nonoptimal_result=False)


def solve(m, solver="stlemq.search", **keys):
    results = pyo.SolverFactory(solver).solve(m, **keys)
    pyo.assert_optimal_termination(results)
    return results


def cost_of(m, plan):
    return np.dot(plan["weights"], [block.evaluation().cost_rate for block in m.line.values()])


@pytest.mark.parametrize("plan", PLANS, ids=lambda plan: plan["name"])
def test_the_reference_plans_end_at_their_best(plan):
    m = build(plan)
    results = solve(m)
    assert results.problem.upper_bound <= plan["best"] * (1 + 1e-8)
    assert cost_of(m, plan) == pytest.approx(results.problem.upper_bound, rel=1e-12)
    report = results.solver
    assert report.gain == pytest.approx(report.first_objective - results.problem.upper_bound)
    assert "not a proof" in report.message


def test_it_is_repeatable_and_begins_with_one_plain_run():
    first, second = (solve(build(STORE)) for _ in range(2))
    assert first.problem.upper_bound == second.problem.upper_bound
    assert first.solver.restarts == second.solver.restarts
    plain = solve(build(STORE), "stlemq.ipopt").problem.upper_bound
    assert first.solver.first_objective == plain == pytest.approx(STORE["one_run"])
    assert solve(build(STORE), max_restarts=0).problem.upper_bound == plain
    assert solve(build(STORE), options={"max_restarts": 2.0}).solver.restarts == 2
    with pytest.raises(emq.InputError, match="max_restarts = -1"):
        solve(build(STORE), options={"max_restarts": -1})


def test_the_duals_are_those_of_the_final_solve():
    m = build(STORE)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    price, totals = m.dual[m.coupling], []
    for step in (-1e-4, 1e-4):
        m.coupling.set_value(m.coupling.body <= STORE["space"] + step)
        totals.append(solve(m, "stlemq.ipopt").problem.upper_bound)
    assert price == pytest.approx((totals[1] - totals[0]) / 2e-4, rel=1e-4)


def as_profit(m):
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize


def inside_a_function(m):
    m.cost.set_value(100 * pyo.log(m.cost.expr))
    m.coupling.set_value(pyo.exp(m.coupling.body) <= np.exp(STORE["space"]))


def through_variables(m):
    m.paid = pyo.Var(m.I, initialize=100)
    m.pay = pyo.Constraint(
        m.I, rule=lambda m, i: m.paid[i] >= STORE["weights"][i] * m.line[i].cost_rate
    )
    m.cost.set_value(sum(m.paid.values()))


@pytest.mark.parametrize("rewrite", [as_profit, inside_a_function, through_variables])
def test_it_assumes_no_form_of_the_model(rewrite):
    m = build(STORE)
    rewrite(m)
    assert solve(m).solver.gain >= 0
    assert cost_of(m, STORE) == pytest.approx(STORE["best"], rel=1e-6)


def test_a_scaled_model_is_searched_in_its_own_units():
    life = dict(distribution="exponential", mean=20, reference_rate=600, stress_exponent=1)
    plant = RELIABLE.replace({"failure": life, "min_rate": 303})
    best, worse = emq.solve(plant).local_minima[:2]
    m = pyo.ConcreteModel()
    m.press = EmqBlock(plant=plant)
    m.press.rate.value, m.press.threshold.value = worse.rate, worse.threshold
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    pyo.TransformationFactory("core.scale_model").apply_to(m)
    assert solve(m).solver.gain == pytest.approx(worse.cost_rate - best.cost_rate, rel=1e-4)


def with_a_remainder(plan):
    """The last machine makes the rest of the order, so no constraint holds the shares together."""
    plants = dict(enumerate(emq.Plant(**plant) for plant in plan["plants"]))
    m, others = pyo.ConcreteModel(), range(len(plants) - 1)
    m.total = pyo.Param(initialize=plan["total"], mutable=True)
    m.share = pyo.Var(others, bounds=(0, MOST_SHARE), initialize=plan["total"] / len(plants))
    rest = m.total - sum(m.share.values())
    m.most = pyo.Constraint(expr=rest <= MOST_SHARE)
    shares = dict(enumerate([*m.share.values(), rest]))
    m.line = EmqBlock(list(plants), plant=plants, inputs={"demand_rate": shares})
    m.cost = pyo.Objective(expr=sum(block.cost_rate for block in m.line.values()))
    return m


@pytest.mark.parametrize(("seed", "count"), [(1, 2), (0, 3)])
def test_a_machine_that_makes_the_rest_of_an_order_can_idle_and_wake(seed, count):
    plan = split_plan(seed, count)
    m = with_a_remainder(plan)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    solve(m)
    assert cost_of(m, plan) <= best_on_a_grid(plan) * (1 + 1e-6)
    assert all(item.model() is m for item in [*m.dual, *m.rc])


def test_the_report_is_there_when_nothing_is_left_to_decide():
    m = build(STORE)
    solve(m, "stlemq.ipopt")
    m.coupling.deactivate()
    for variable in m.component_data_objects(pyo.Var):
        variable.fix()
    report = solve(m).solver
    assert (report.gain, report.restarts, report.search_ended) == (0, 0, "no_better_move")


def test_fixed_decisions_stay():
    m = build(SPLIT)
    m.share[0].fix(100)
    m.line[1].rate.fix(750)
    m.line[2].threshold.fix(400)
    plain = solve(m.clone(), "stlemq.ipopt").problem.upper_bound
    assert solve(m).problem.upper_bound <= plain
    assert (m.share[0].value, m.line[1].rate.value, m.line[2].threshold.value) == (100, 750, 400)


def test_a_machine_keeps_its_own_constraints_in_its_other_minima():
    plant = emq.Plant(**STORE["plants"][0])
    worse = emq.solve(plant).local_minima[1]
    m = pyo.ConcreteModel()
    m.press = EmqBlock(plant=plant)
    floor = m.press.evaluation().fill_rate - 1e-4
    m.service = pyo.Constraint(expr=m.press.fill_rate >= floor)
    m.press.rate.value, m.press.threshold.value = worse.rate, worse.threshold
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    assert solve(m).problem.upper_bound == pytest.approx(emq.solve(plant).cost_rate, rel=1e-8)


def test_a_larger_plan_moves_many_machines_at_once():
    plan = storage_plan(1, 60, tightness=0.3)
    results = solve(build(plan))
    assert results.solver.gain > 1e-4 * results.problem.upper_bound
    assert results.solver.restarts < 20


def test_a_shortlist_spares_work_and_ends_with_a_look_at_every_machine(monkeypatch):
    plan = storage_plan(1, 60, tightness=0.3)
    without = solve(build(plan)).problem.upper_bound
    monkeypatch.setattr(restarts, "_WORTH_A_SHORTLIST", 60)
    results = solve(build(plan), tee=(log := io.StringIO()))
    looked_at = re.findall(r"moves of (\d+) machines", log.getvalue())
    assert looked_at[0] == looked_at[-1] == "60"
    assert int(looked_at[1]) < 10
    assert results.problem.upper_bound == pytest.approx(without, rel=1e-5)


def test_a_time_limit_keeps_the_best_so_far(monkeypatch):
    from stlemq_model.solvers_cfg.plugin.job import Job

    monkeypatch.setattr(Job, "out_of_time", property(lambda job: "Restart" in job.log.text))
    report = solve(build(SPLIT), timelimit=1000).solver
    assert (report.search_ended, report.gain > 0) == ("time_limit", True)
    results = pyo.SolverFactory("stlemq.search").solve(build(STORE), timelimit=1e-9)
    assert results.solver.termination_condition == "maxTimeLimit"


@pytest.mark.parametrize("floor", [None, "in the plant", "in the host"])
def test_a_free_safety_stock_is_searched_too(floor):
    life = dict(distribution="exponential", mean=20, reference_rate=600, stress_exponent=1)
    plant = RELIABLE.replace({"failure": life, "safety_stock": "free", "costs.shortage": 30})
    floored = plant.replace({"min_fill_rate": 0.997 if floor else None})
    best, worse = emq.solve(floored).local_minima[:2]
    m = pyo.ConcreteModel()
    m.press = EmqBlock(plant=floored if floor == "in the plant" else plant)
    if floor == "in the host":
        m.service = pyo.Constraint(expr=m.press.fill_rate >= 0.997)
    for name in ("rate", "threshold", "safety_stock"):
        m.press.component(name).value = getattr(worse, name)
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    results = solve(m)
    assert results.solver.first_objective == pytest.approx(worse.cost_rate, rel=1e-6)
    assert results.problem.upper_bound == pytest.approx(best.cost_rate, rel=1e-6)


def side_by_side(plans):
    m = pyo.ConcreteModel()
    m.period = pyo.Block(range(len(plans)))
    for period, plan in zip(m.period.values(), plans, strict=True):
        period.transfer_attributes_from(build(plan))
        period.cost.deactivate()
    m.cost = pyo.Objective(expr=sum(period.cost.expr for period in m.period.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_independent_parts_end_as_they_would_alone():
    plans = [PLANS[0], PLANS[1], PLANS[2]]
    m = side_by_side(plans)
    results = solve(m)
    assert results.solver.search_ended == "no_better_move"
    for period, plan in zip(m.period.values(), plans, strict=True):
        assert cost_of(period, plan) <= plan["best"] * (1 + 1e-7)
    duals = [m.dual[period.coupling] for period in m.period.values()]
    solve(m, "stlemq.ipopt")
    assert duals == pytest.approx([m.dual[p.coupling] for p in m.period.values()], rel=1e-3)
    assert solve(side_by_side(plans), max_restarts=4).solver.restarts == 4


def test_the_search_reports_its_progress(monkeypatch, capsys):
    from stlemq_model.core import progress

    monkeypatch.setattr(progress, "PATIENCE", 0)
    solve(build(STORE))
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    solve(build(STORE))
    assert "Searching the plan: 0 restarts" in capsys.readouterr().err
    solve(build(STORE), tee=True)
    printed = capsys.readouterr()
    assert "Searching for moves of 5 machines" in printed.out
    assert not printed.err


def test_a_plan_over_many_periods_is_restarted_in_stages():
    life = dict(distribution="exponential", reference_rate=600, stress_exponent=1)
    plants = [
        emq.Plant(**plant | {"failure": life | {"mean": plant["failure"]["scale"]}})
        for plant in split_plan(3, 7)["plants"]
    ]
    m = period_plan(plants, periods=3, floor=0.9)
    m.share.setlb(200)
    good = solve(m, "stlemq.ipopt").problem.upper_bound
    for key, block in m.line.items():  # machines that never rest are a poor local optimum
        block.rate.value, block.threshold.value = m.share[key].value + 0.01, 300
    results = solve(m, max_restarts=3)
    assert results.solver.first_objective > 1.005 * good
    assert results.problem.upper_bound < 1.001 * good
