"""`pyo.value` of a repeated machine's figures: Pyomo's own value, without its long walk."""

import pickle

import pyomo.environ as pyo
import pytest
from plants import frail_plant
from pyomo.core.expr import ProductExpression, identify_variables

from stlemq_model.pyomo import EmqBlock


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.press = EmqBlock(plant=frail_plant(1, "exponential", "lognormal"))
    m.total = pyo.Objective(expr=m.press.cost_rate + m.press.costs["shortage"])
    return m


def test_it_is_pyomos_value_and_follows_the_variables(m):
    copies, threshold = [m.clone(), pickle.loads(pickle.dumps(m))], 0.7 * m.press.threshold.value
    m.press.threshold.value = threshold
    walked = pyo.value(m.press.cost_rate.expr) + pyo.value(m.press.costs["shortage"].expr)
    for model in (m, *copies):
        model.press.threshold.value = threshold
        assert pyo.value(model.total) == pytest.approx(walked, rel=1e-11)
    assert {v.local_name for v in identify_variables(m.total.expr)} == {"rate", "threshold"}


def test_pyomo_does_not_walk_the_figures(m, monkeypatch):
    monkeypatch.setattr(ProductExpression, "_apply_operation", None)
    assert pyo.value(m.total) > m.press.evaluation().cost_rate


def test_a_missing_value_is_reported_as_usual(m):
    m.press.rate.value = None
    assert pyo.value(m.total, exception=False) is None
    with pytest.raises(ValueError, match=r"press\.rate"):
        pyo.value(m.total)
