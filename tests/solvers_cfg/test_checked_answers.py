"""The Pyomo solvers solve the model as it stands, and say optimal only when it is."""

import math

import pyomo.environ as pyo
import pytest
from plants import FRAIL, RELIABLE
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.expr import UnaryFunctionExpression, replace_expressions

import stlemq_model as emq
from stlemq_model.formulations.pyomo.block import machines_in
from stlemq_model.formulations.pyomo.values import Evaluator
from stlemq_model.pyomo import EmqBlock
from stlemq_model.solvers_cfg.plugin.reformulation.log_variables import choose_logs


@pytest.fixture(params=["stlemq.ipopt", "stlemq.cyipopt"])
def solver(request):
    return pyo.SolverFactory(request.param)


def least(m, solver=None, **keys):
    results = (solver or pyo.SolverFactory("stlemq.ipopt")).solve(m, **keys)
    pyo.assert_optimal_termination(results)
    return results.problem.upper_bound


def best(**changes):
    return emq.solve(RELIABLE.replace(changes)).cost_rate


def test_a_condition_on_params_does_not_freeze_later_ones():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(initialize=0), pyo.Param(initialize=1, mutable=True)
    overtime = pyo.Expr_if(m.x >= 2, 10 * (m.x - 2) ** 2, 0)
    m.f = pyo.Objective(expr=pyo.Expr_if(m.p >= 0, (m.x - 12) ** 2, m.x**2) + overtime)
    assert least(m) == pytest.approx(1000 / 11)
    m.p = -1
    assert least(m) == pytest.approx(0, abs=1e-9)


def test_scenarios_that_share_a_policy_pay_for_one(solver):
    """The cost is linear in holding, so the mean rent gives the answer."""
    m = pyo.ConcreteModel()
    m.low = pyo.Block()
    m.low.rent = pyo.Param(initialize=0.1, mutable=True)
    m.low.press = press = EmqBlock(plant=RELIABLE, inputs={"costs.holding": m.low.rent})
    m.high = m.low.clone(memo={id(v): v for v in (press.rate, press.threshold)})
    m.high.rent = 0.9
    m.cost = pyo.Objective(expr=(press.cost_rate + m.high.press.cost_rate) / 2)
    assert least(m, solver) == pytest.approx(best(**{"costs.holding": 0.5}), rel=1e-9)


def test_a_shared_rate_below_one_blocks_demand_is_warned_of(caplog):
    m = pyo.ConcreteModel()
    m.low = pyo.Block()
    m.low.demand = pyo.Param(initialize=200, mutable=True)
    m.low.press = press = EmqBlock(plant=RELIABLE, inputs={"demand_rate": m.low.demand})
    m.high = m.low.clone(memo={id(v): v for v in (press.rate, press.threshold)})
    m.cost = pyo.Objective(expr=press.cost_rate + m.high.press.cost_rate)
    press.rate.fix(300)
    least(m)
    assert not caplog.text
    m.high.demand = 400
    results = pyo.SolverFactory("stlemq.ipopt").solve(m)
    assert "low.press.rate is below a demand of 400" in results.solver.message
    assert "below a demand" in caplog.text


def test_a_block_without_its_suffix_knows_that_it_was_scaled():
    m = pyo.ConcreteModel()
    m.press = EmqBlock(plant=RELIABLE)
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    m.press.del_component("scaling_factor")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.press.threshold] = 0.01
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
    assert m.press.evaluation().cost_rate == pytest.approx(best())


def test_logs_are_used_only_while_the_model_keeps_the_gap_positive():
    def logged():
        return [log.gap.decision.local_name for log in choose_logs(machines_in(m))]

    m = pyo.ConcreteModel()
    m.demand, m.other = pyo.Param(initialize=300, mutable=True), pyo.Var(initialize=300)
    m.press = EmqBlock(plant=RELIABLE, inputs={"demand_rate": m.demand})
    assert logged() == ["rate", "threshold"]
    m.press.inputs["demand_rate"] = 400  # the rate's bound still follows the old demand
    assert logged() == ["threshold"]
    m.press.threshold.setlb(0)
    assert logged() == []

    m.del_component(m.press)
    m.press = EmqBlock(plant=RELIABLE, inputs={"demand_rate": m.other})
    assert logged() == ["rate", "threshold"]
    m.press.limits["min_rate"].set_value(m.press.rate >= 100)
    assert logged() == ["threshold"]


def test_machines_in_a_chain_and_in_a_loop():
    m = pyo.ConcreteModel()
    m.order = pyo.Var(bounds=(250, 300), initialize=250)
    m.last = EmqBlock(plant=RELIABLE, inputs={"demand_rate": m.order})
    m.first = EmqBlock(plant=RELIABLE, inputs={"demand_rate": 0.5 * m.last.rate})
    m.cost = pyo.Objective(expr=m.first.cost_rate + m.last.cost_rate)
    for _ in range(2):
        assert least(m) == pytest.approx(pyo.value(m.cost), rel=1e-12)
        m.last.inputs["demand_rate"] = 200 + 0.1 * m.first.rate


@pytest.mark.parametrize("kind", ["Var", "Param", "product"])
@pytest.mark.parametrize("plant", [RELIABLE, FRAIL], ids=["single", "repeated"])
@pytest.mark.parametrize("early", [False, True])
def test_a_machine_can_be_closed_and_opened(kind, plant, early):
    m = pyo.ConcreteModel()
    if kind == "Param":
        m.on = pyo.Param(initialize=0 if early else 300, mutable=True)
    else:
        m.on = pyo.Var(bounds=(0, 600))
        m.on.fix(0 if early else 300)
    m.part = pyo.Var(bounds=(1, 2), initialize=1)
    demand = m.on * m.part if kind == "product" else m.on
    m.press = EmqBlock(plant=plant, inputs={"demand_rate": demand})
    m.other = EmqBlock(plant=RELIABLE)
    m.cost = pyo.Objective(expr=m.press.cost_rate + m.other.cost_rate)
    m.on.value = 0
    assert least(m) == pytest.approx(best(), rel=1e-7)
    assert m.press.evaluation().cost_rate == pytest.approx(pyo.value(m.press.cost_rate), rel=1e-9)
    assert m.press.check().warnings == []
    m.on.value = 300
    m.press.initialize()
    own = emq.solve(plant.replace({"demand_rate": 300})).cost_rate
    assert least(m) == pytest.approx(best() + own, rel=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        lambda m: pyo.sqrt(m.on * m.x),
        lambda m: m.on * pyo.log(-m.x),
        lambda m: m.off * pyo.log(-m.x),
        lambda m: (m.on / m.x + m.off * m.x) ** 0.3,
        lambda m: pyo.sqrt((1 - pyo.exp(m.on)) * m.x * m.y),
        lambda m: (m.on * m.y + m.off) * pyo.log(-m.x),
        lambda m: pyo.log(-m.x) ** m.on - 1,
        lambda m: m.on * m.whole,
        lambda m: m.on * pyo.log(m.on),
        lambda m: m.on * pyo.log(m.off),
        lambda m: m.off * pyo.log(m.on),
        lambda m: (m.on * m.x) / m.off,
        lambda m: m.on / m.on * m.x,
        lambda m: m.on * (m.x / m.on),
        lambda m: pyo.log(m.off) * (pyo.exp(m.on) - 1),
        lambda m: pyo.sqrt(m.off - 1) * (m.on * m.y),
        lambda m: pyo.exp(m.x + m.on * pyo.log(m.on)) - pyo.exp(m.x),
    ],
)
def test_a_factor_of_zero_removes_its_term(solver, term):
    m = pyo.ConcreteModel()
    m.on, m.off = pyo.Var(domain=pyo.Binary), pyo.Param(initialize=0, mutable=True)
    m.on.fix(0)
    m.x, m.y = pyo.Var(bounds=(0, 5), initialize=1), pyo.Var(bounds=(1, 9), initialize=3)
    m.whole = pyo.Var(domain=pyo.Integers, initialize=4)
    m.f = pyo.Objective(expr=term(m) + (m.x - 2) ** 2)
    m.rows = pyo.ConstraintList(rule=[term(m) == 0, m.on * m.y == 0])
    assert least(m, solver) == pytest.approx(0, abs=1e-9)
    assert (m.x.value, m.y.value, m.whole.value) == pytest.approx((2, 3, 4), abs=1e-6)


def test_a_factor_of_zero_holds_when_the_other_becomes_undefined():
    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(50), initialize=1)
    m.p = pyo.Param(range(50), initialize=2, mutable=True)
    m.x = pyo.Var()
    m.on.fix()
    m.f = pyo.Objective(expr=(m.x - 2) ** 2 + sum(m.on[i] * pyo.log(m.p[i]) for i in m.on))
    assert least(m) == pytest.approx(50 * math.log(2))
    m.on[7].value, m.p[7] = 0, 0
    assert least(m) == pytest.approx(49 * math.log(2))


@pytest.mark.parametrize("rename", [False, True])
def test_a_scaled_model_gives_figures_in_the_plants_units(rename):
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(350, 400))
    m.press = EmqBlock(plant=RELIABLE, inputs={"demand_rate": m.demand})
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.demand] = 0.01
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=rename)
    least(scaled)
    at, expected = scaled.press.evaluation(), emq.solve(RELIABLE.replace({"demand_rate": 350}))
    assert (at.rate, at.cost_rate) == pytest.approx((expected.rate, expected.cost_rate), rel=1e-5)


def test_evaluation_follows_a_replaced_rate():
    m = pyo.ConcreteModel()
    m.press, m.extra = EmqBlock(plant=RELIABLE), pyo.Var(initialize=100)
    swap = {id(m.press.rate): m.extra + 500}
    replace_expressions(m.press.cost_rate, swap, remove_named_expressions=False)
    at = m.press.evaluation()
    assert at.rate == pytest.approx(600)
    assert at.cost_rate == pytest.approx(emq.evaluate(RELIABLE, 600, at.threshold).cost_rate)


@pytest.mark.parametrize("factor", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize("equal", [False, True])
def test_rows_are_met_in_the_users_units(solver, factor, equal):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.5), pyo.Var(initialize=1)
    m.f = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 4) ** 2)
    m.c = pyo.Constraint(expr=(1 if equal else None, m.x**2 + m.y**2, 1))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.c] = factor
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert least(m, solver) == pytest.approx(16, abs=1e-3)
    assert pyo.value(m.c.body) <= 1 + 1e-6
    assert m.dual[m.c] == pytest.approx(-4, rel=1e-3)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("factor", [1e-7, 1e-12])
def test_a_scaled_away_objective_is_still_optimised(solver, factor, sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.5)
    m.f = pyo.Objective(expr=int(sense) * (m.x - 5) ** 2, sense=sense)
    m.cap = pyo.Constraint(expr=m.x <= 4)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.f] = factor
    least(m, solver)
    assert (m.x.value, m.dual[m.cap]) == pytest.approx((4, -2 * int(sense)), rel=1e-6)


def test_a_scaled_away_contradiction_is_not_optimal(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.f, m.need = pyo.Objective(expr=(m.x - 0.5) ** 2), pyo.Constraint(expr=m.x >= 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.need] = 1e-12
    results = solver.solve(m)
    assert results.solver.termination_condition == "infeasible"
    assert "need is violated by 1" in results.solver.message


def test_a_relaxed_bound_does_not_leak_through_a_large_coefficient(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.f, m.c = pyo.Objective(expr=-m.y), pyo.Constraint(expr=m.y <= 1e6 * m.x)
    assert least(m, solver) == pytest.approx(-1e6, abs=1e-3)
    assert m.y.value <= 1e6 * m.x.value + 1e-4


@pytest.mark.parametrize("where", ["f", "c"])
def test_a_row_that_the_solver_misread_is_named(where, caplog):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    misnamed = UnaryFunctionExpression((m.x,), "sin", math.cos)
    m.f = pyo.Objective(expr=misnamed if where == "f" else m.x)
    m.c = pyo.Constraint(expr=(misnamed if where == "c" else m.x) <= 5)
    results = pyo.SolverFactory("stlemq.ipopt").solve(m)
    assert results.solver.termination_condition == "error"
    assert results.problem.upper_bound in (None, math.inf)
    assert f"{where} is 1 at the point found" in caplog.text
    with pytest.raises(NoOptimalSolutionError, match=f"{where} is 1 at the point found"):
        SolverFactory("stlemq.ipopt").solve(m)


def test_terms_that_cancel_are_no_mismatch():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1e6), pyo.Var(bounds=(1e6 + 0.1, None))
    m.f = pyo.Objective(expr=0.3 * (m.x**2 - 2 * m.x * m.y + m.y**2) + (m.y - 1e6 - 0.3) ** 2)
    assert least(m) == pytest.approx(0, abs=1e-2)


def test_the_evaluator_is_linear_and_does_not_raise():
    m = pyo.ConcreteModel()
    m.x, m.blank = pyo.Var(initialize=3), pyo.Var()
    node = m.x
    for _ in range(5000):  # deep, and 2^5000 leaves if written out
        node = pyo.sqrt(node * node)
    evaluate = Evaluator()
    assert evaluate(node) == 3
    assert evaluate(1 / (1 + pyo.exp(1000 * m.x))) == 0
    assert evaluate((m.x - 3) * m.blank) == 0
    assert all(math.isnan(evaluate(e)) for e in (m.blank, pyo.log(-m.x), (-m.x) ** 0.5))
