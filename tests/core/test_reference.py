"""The model against the independently computed reference cases."""

import pyomo.environ as pyo
import pytest
from plants import CASES

import stlemq_model as emq
from stlemq_model.casadi import emq_function
from stlemq_model.pyomo import EmqBlock

each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])


@each_case
def test_cost_rate_is_the_same_everywhere(case):
    plant = emq.Plant.from_dict(case["plant"])
    function, m = emq_function(plant), pyo.ConcreteModel()
    m.machine = EmqBlock(plant=plant)
    for point in case["points"]:
        policy, expected = (point["rate"], point["threshold"]), point["cost_rate"]
        m.machine.rate.value, m.machine.threshold.value = policy
        assert emq.evaluate(plant, *policy).cost_rate == pytest.approx(expected, rel=1e-8)
        assert float(function(*policy)[0]) == pytest.approx(expected, rel=1e-8)
        assert pyo.value(m.machine.cost_rate) == pytest.approx(expected, rel=1e-8)
        adaptive = emq.evaluate(plant, *policy, method="adaptive")
        assert adaptive.cost_rate == pytest.approx(expected, rel=1e-11)


@each_case
def test_solve_reaches_the_best_cost_and_lists_the_other_minima(case):
    plant = emq.Plant.from_dict(case["plant"])
    best = emq.solve(plant)
    assert best.status == "optimal"
    assert best.cost_rate <= case["local_minima"][0]["cost_rate"] * (1 + 1e-7)
    exact = emq.evaluate(plant, best.rate, best.threshold, method="adaptive")
    assert best.cost_rate == pytest.approx(exact.cost_rate, rel=1e-8)
    assert len(best.local_minima) >= len(case["local_minima"])
