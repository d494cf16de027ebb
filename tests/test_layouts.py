"""Rules as a shared layout and each plant's own numbers."""

import numpy as np
import pytest
from plants import PAIRS, random_plant, random_policy

import stlemq_model as emq
from stlemq_model.core.evaluation import cost_rate
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.formulations.casadi_function import objective, values_of


@pytest.mark.parametrize("pair", PAIRS[::3], ids="-".join)
def test_numbers_may_be_rows_over_plants_or_symbols(pair):
    plant = random_plant(7, *pair, accounting="published")
    rule, p = fixed_rule(structure_of(plant)), parameters_of(plant)
    policy = random_policy(np.random.default_rng(0), plant)
    expected = pytest.approx(emq.evaluate(plant, *policy, method="adaptive").cost_rate, rel=1e-7)
    twice = rule.bound_to(np.column_stack([rule.numbers] * 2))
    assert cost_rate(twice, p, *np.full((3, 2, 2), policy).transpose(2, 0, 1)) == expected
    assert float(objective(rule.layout)(policy, values_of(rule, p))) == expected
