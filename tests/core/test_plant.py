"""Plants and plant files, good and bad."""

import json
import pickle
import re

import numpy as np
import pytest
from plants import CASES, RELIABLE, ROOT
from scipy import stats

import stlemq_model as emq

STARTER = (ROOT / "stlemq_model/files/starter.toml").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"costs.holding": -1}, "costs.holding = -1: must be at least 0"),
        ({"costs.holding": float("nan")}, "costs.holding = nan: must be"),
        ({"costs.holding": "0.5"}, "costs.holding = '0.5': must be a number"),
        ({"costs.holding": True}, "costs.holding = True: must be a number"),
        ({"costs.holdng": 1}, "costs.holdng = 1: unknown key; did you mean 'holding'?"),
        ({"holding": 1}, "did you mean 'costs.holding'?"),
        ({"costs": {"setup": 1}}, "costs.holding is missing"),
        ({"costs": 5}, "costs = 5: must be a table"),
        ({"demand_rate": 0}, "demand_rate = 0: must be greater than 0"),
        ({"demand_rate": 10**400}, "demand_rate = 1000"),
        ({"max_rate": 300}, "max_rate = 300.0: must be greater than demand_rate = 300.0"),
        ({"max_threshold": float("inf")}, "max_threshold = inf: must be"),
        ({"repair.mean": 1e-300}, "repair.mean = 1e-300: must be at least 1e-30"),
        ({"failure.stress_exponent": 500}, "changes the life by a factor of over 1e30"),
        ({"min_rate": 200}, "min_rate = 200.0: must be greater than demand_rate"),
        ({"min_threshold": 1e9}, "must be at most max_threshold"),
        ({"accounting": "balance"}, "accounting = 'balance': must be 'balanced' or 'published'"),
        ({"accounting": "published", "breakdowns": "repeated"}, "use accounting = 'balanced'"),
        ({"failure.distribution": "weibul"}, "did you mean 'weibull'?"),
        ({"failure": dict(distribution="fixed", value=1)}, "not a failure distribution"),
        ({"failure.reference_rate": None}, "failure.reference_rate is missing"),
        ({"repair.stress_exponent": 1}, "repair.stress_exponent: unknown key"),
        ({"repair": dict(distribution="uniform", low=2, high=1)}, "repair.high = 1.0: must be"),
        ({"repair": dict(distribution="empirical", samples=[])}, "at least one time"),
        ({"repair": dict(distribution="empirical", samples=[1, -2])}, "repair.samples[1] = -2"),
        ({"repair": stats.norm(1, 1)}, "no mass below 0"),
        ({"repair": stats.pareto(1.5)}, "finite variance"),
        ({"repair": stats.poisson(1)}, "must be continuous"),
    ],
)
def test_bad_values_are_named(changes, message):
    with pytest.raises(emq.InputError, match=re.escape(message)):
        RELIABLE.replace(changes)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ((300, 10), "rate = 300.0: must be greater than demand_rate"),
        ((1001, 10), "rate = 1001.0: must be at most max_rate"),
        ((500, 0), "threshold = 0.0: must be greater than 0"),
        ((500, 1e5), "must be at most max_threshold"),
        ((float("nan"), 10), "must be a finite number"),
        (("500", 10), "must be a finite number"),
    ],
)
@pytest.mark.parametrize("use", [emq.evaluate, emq.simulate, emq.check])
def test_a_policy_outside_the_box_is_refused(use, policy, message):
    with pytest.raises(emq.InputError, match=message):
        use(RELIABLE, *policy)


def test_plants_are_immutable_values():
    for case in CASES:
        plant = emq.Plant.from_dict(case["plant"])
        assert emq.Plant.from_dict(json.loads(json.dumps(plant.to_dict()))) == plant
        assert hash(pickle.loads(pickle.dumps(plant))) == hash(plant)
    assert RELIABLE.replace({"costs.setup": np.int64(2)}).costs.setup == 2
    assert RELIABLE.costs.setup == 750
    with pytest.raises(ValueError, match="frozen"):
        RELIABLE.demand_rate = 1


def test_changing_the_distribution_drops_the_old_keys():
    plant = RELIABLE.replace({"failure.mean": 3, "failure.distribution": "exponential"})
    assert plant.to_dict()["failure"] == dict(
        distribution="exponential", mean=3, reference_rate=600, stress_exponent=0.5
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_files_read_alike_however_they_are_saved(tmp_path, encoding, suffix):
    text = f"# café\n{STARTER}" if suffix == "toml" else json.dumps(RELIABLE.to_dict(), indent=1)
    path = tmp_path / f"plant.{suffix}"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert emq.load_plant(path) == RELIABLE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"demand_rate = ", "not valid TOML"),
        (b'{"demand_rate": 1, "demand_rate": 2}', "given twice"),
        (b'{"a":' * 100_000, "not valid JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 50, "not a text file"),
        (b"#" * 6_000_000, "too large"),
        (STARTER.replace("max_rate =", "maxrate =").encode(), "did you mean 'max_rate'"),
    ],
    ids=["empty", "cut", "twice", "deep", "binary", "huge", "misspelt"],
)
def test_broken_files_are_named(tmp_path, content, message):
    (tmp_path / "plant.toml").write_bytes(content)
    with pytest.raises(emq.InputError, match=f"plant.toml: .*{message}"):
        emq.load_plant(tmp_path / "plant.toml")


def test_a_time_unit_changes_no_number_and_leaves_no_trace_when_absent():
    bare = RELIABLE.replace({"time_unit": None})
    assert RELIABLE.to_dict() == bare.to_dict() | {"time_unit": "days"}
    assert emq.evaluate(RELIABLE, 500, 700) == emq.evaluate(bare, 500, 700)
    assert b"time_unit" not in pickle.dumps(bare)
    for plant in (bare, RELIABLE):
        again = pickle.loads(pickle.dumps(plant))
        assert (again, again.time_unit) == (plant, plant.time_unit)
    with pytest.raises(emq.InputError, match="time_unit = 'fortnights': must be 'seconds'"):
        RELIABLE.replace({"time_unit": "fortnights"})
