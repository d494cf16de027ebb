"""The simulator against the model, and the check of assumption A4."""

import json
import math
import tracemalloc

import numpy as np
import pytest
from plants import FRAIL, PAIRS, RELIABLE, WEIBULL, random_time

import stlemq_model as emq


def assert_agrees(plant, rate, threshold, safety_stock=None):
    run = emq.simulate(plant, rate, threshold, safety_stock=safety_stock, seed=1)
    at = emq.evaluate(plant, rate, threshold, safety_stock=safety_stock)
    assert not run.warnings
    for name, error in run.standard_errors.items():
        got, expected = (x.costs[name] if name in x.costs else getattr(x, name) for x in (run, at))
        assert got == pytest.approx(expected, abs=4.5 * error + 1e-12), name


def plant_for(pair, life):
    rng = np.random.default_rng(PAIRS.index(pair))
    failure = random_time(rng, pair[0], life) | dict(reference_rate=600, stress_exponent=0.5)
    return RELIABLE.replace({"failure": failure, "repair": random_time(rng, pair[1], 0.6)})


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_every_pair_agrees_with_the_model(pair):
    assert_agrees(plant_for(pair, life=3), 380, 250)


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_every_pair_agrees_with_the_model_above_a_safety_stock(pair):
    assert_agrees(plant_for(pair, life=3).replace({"safety_stock": 60}), 380, 310)


@pytest.mark.parametrize("safety_stock", [0, 200])
@pytest.mark.parametrize("life", [3.5, 100])
def test_the_repeated_closed_form_agrees(life, safety_stock):
    assert_agrees(FRAIL.replace({"failure.mean": life}), 900, 300, safety_stock)


def test_the_check_gives_the_real_figures_above_a_safety_stock():
    single = FRAIL.replace({"breakdowns": "single", "safety_stock": "free"})
    real = emq.evaluate(FRAIL, 900, 3000, safety_stock=1000)
    found = emq.check(single, 900, 3000, safety_stock=1000)
    assert f"cost rate of {real.cost_rate:.5g}" in found.warnings[0]
    assert f"fill rate of {real.fill_rate:.3f}" in found.warnings[0]
    lowered = emq.check(single, 900, 2000, safety_stock=0)
    assert found.second_failure_probability == lowered.second_failure_probability


def test_the_command_solves_for_a_free_safety_stock_and_verifies_it(stlemq):
    changes = "safety_stock=free", "costs.shortage=200", "failure.scale=2", "breakdowns=repeated"
    keys = ["--json", "--cycles", 20_000, *(f"--set={change}" for change in changes)]
    best = json.loads(stlemq("solve", "plant.toml", "--verify", *keys).stdout)
    run = json.loads(stlemq("simulate", "plant.toml", *keys).stdout)
    assert run["safety_stock"] == best["safety_stock"] > 0
    assert run["cost_rate"] == pytest.approx(best["cost_rate"], abs=4 * run["standard_error"])
    assert best["verification"]["simulated_fill_rate"] == run["fill_rate"]
    given = json.loads(stlemq("simulate", "plant.toml", "--safety-stock", 50, *keys).stdout)
    assert given["safety_stock"] == 50


@pytest.mark.parametrize("use", [emq.simulate, emq.check, emq.plots.stock_path])
def test_a_free_safety_stock_needs_its_level(use):
    with pytest.raises(emq.InputError, match="safety_stock is missing"):
        use(FRAIL.replace({"safety_stock": "free"}), 900, 3000)


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_repeated_breakdowns_simulate_for_every_pair(pair):
    plant = plant_for(pair, life=2).replace({"breakdowns": "repeated"})
    plant = plant.replace({"unit_cost.linear": 0, "unit_cost.inverse": 0})
    run = emq.simulate(plant, 380, 2500, cycles=3000)
    assert run.failures > 1.2 * run.cycles * run.failure_probability
    assert run.costs["production"] == pytest.approx(300 * 10, rel=1e-10)  # all demand is made


def test_the_standard_error_is_the_spread_between_seeds():
    runs = [emq.simulate(FRAIL, 900, 1500, cycles=2000, seed=seed) for seed in range(60)]
    spread = np.std([run.costs["holding"] for run in runs], ddof=1)
    assert np.mean([r.standard_errors["holding"] for r in runs]) == pytest.approx(spread, rel=0.25)
    assert runs[0] == emq.simulate(FRAIL, 900, 1500, cycles=2000, seed=0)


def test_backlog_quantiles_match_the_repair_time():
    """A machine that fails at once has a deepest backlog of D times the repair time."""
    run = emq.simulate(RELIABLE.replace({"failure.scale": 1e-9}), 600, 500, cycles=400_000)
    for level, value in run.deepest_backlog_quantiles.items():
        assert value == pytest.approx(-300 * 0.4 * math.log(1 - level), rel=0.03)


def test_memory_is_flat():
    peaks = []
    for cycles in (100_000, 1_000_000):
        tracemalloc.start()
        emq.simulate(RELIABLE, 600, 700, cycles=cycles)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_too_few_failures_are_flagged():
    run = emq.simulate(RELIABLE.replace({"failure.scale": 1e4}), 600, 700)
    assert "too few failures" in run.warnings[0]
    assert run.deepest_backlog_quantiles[0.999] == 0


@pytest.mark.parametrize(("life", "message"), [(1, "cannot keep up"), (2.72728, "too long")])
def test_a_machine_that_cannot_keep_up_does_not_hang(life, message):
    with pytest.raises(emq.InputError, match=message):
        emq.simulate(FRAIL.replace({"failure.mean": life}), 900, 3000)


def test_the_papers_machine_breaks_its_own_assumption():
    found = emq.check(emq.paper.plant(), 1465.91, 3396.43)
    assert found.sustainable_rate == pytest.approx(119.05, abs=0.005)
    assert found.second_failure_probability > 0.99
    assert "cannot keep up" in found.warnings[0]
    assert "fail again" in found.warnings[1]
    assert emq.solve(WEIBULL).warnings == emq.check(WEIBULL, 1790.17, 7759.92).warnings


@pytest.mark.parametrize("pair", PAIRS[::3], ids="-".join)
def test_the_second_failure_probability_matches_sampling(pair):
    plant, rng, n = plant_for(pair, life=3), np.random.default_rng(0), 400_000
    first, second = (
        plant.failure.unit * (600 / rate) ** 0.5 * plant.failure.sample(rng, n)
        for rate in (500, 1000)
    )
    refill = (1200 - 200 * first + 300 * plant.repair.unit * plant.repair.sample(rng, n)) / 700
    expected = np.mean((first < 6) & (second < refill))
    found = emq.check(plant, 500, 1200).second_failure_probability
    assert found == pytest.approx(expected, abs=4 * math.sqrt(expected / n))


def test_a_reliable_plant_gets_no_warning_unless_its_accounting_misleads():
    assert emq.solve(RELIABLE).warnings == []
    misled = emq.solve(emq.paper.plant(alpha=0.01, gamma=2))
    assert any("miscounts" in text and "2697.47" in text for text in misled.warnings)
