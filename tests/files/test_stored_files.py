"""Files that were stored with each release open whole, and mean what they meant then."""

import json
import tomllib

import pytest
from plants import ROOT

import stlemq_model as emq

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize(
    ("name", "parse", "cost_rate", "accuracy"),
    [
        ("plant-1.toml", tomllib.loads, 4277.5992132646015, 1e-8),
        ("plant-1.json", json.loads, 5669.989068330499, 1e-8),
        ("plant-2.toml", tomllib.loads, 822.8172286173691, 2e-5),  # as repeated breakdowns promise
        ("plant-3.toml", tomllib.loads, 6002.830517645266, 1e-6),
    ],
)
def test_a_plant_keeps_its_keys_defaults_and_optimum(name, parse, cost_rate, accuracy):
    plant = emq.load_plant(STORED / name)
    defaults = dict(accounting="balanced", breakdowns="single", tolerance=1e-9)
    assert plant.to_dict() == defaults | parse((STORED / name).read_text())
    assert emq.solve(plant).cost_rate == pytest.approx(cost_rate, rel=accuracy)


def test_solver_settings_are_accepted_and_used():
    plant, settings = emq.load_plant(STORED / "plant-1.json"), STORED / "solvers-1.toml"
    names = tomllib.loads(settings.read_text())
    found = {
        name: emq.solve(plant, solver=name, start=(700, 800), settings=settings) for name in names
    }
    assert {solution.status for solution in found.values()} == {"optimal"}
    assert [step.barrier_parameter for step in found["algorithm2"].trace[:2]] == [1000, 200]
