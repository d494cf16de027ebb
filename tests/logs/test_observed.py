"""Observed distributions keep what a policy rests on, and ordinary fits say when they do not."""

import json
import tomllib
from pathlib import Path

import lifelines
import numpy as np
import pytest
from lifelines.utils import restricted_mean_survival_time
from stop_logs import as_csv

import stlemq_model as emq

PLANT = dict(
    max_rate=1000,
    min_rate=999,
    max_threshold=100_000,
    breakdowns="repeated",
    costs=dict(setup=170, holding=0.01, shortage=0.3, repair=20, resumption=5, maintenance=20),
    unit_cost=dict(base=1, linear=0.0001, inverse=80),
)


def jams_and_breakdowns(seed, count=800):
    """Lives and repairs in hours. One stop in twenty is long, and some lives end almost at once."""
    rng = np.random.default_rng(seed)
    lives = rng.weibull(1.2, count) * np.where(rng.random(count) < 0.2, 0.3, 3)
    jams, breakdowns = rng.lognormal(-2.5, 0.5, count), rng.lognormal(1.2, 0.6, count)
    return lives, np.where(rng.random(count) < 0.05, breakdowns, jams)


def starts_and_ends(lives, repairs):
    ends = np.cumsum(lives + repairs)
    return ends - repairs, ends


def drawn_from_log(plant, policy, lives, repairs, cycles=40_000):
    """The cost rate less production, and the fill rate, with times drawn from the log's own."""
    rng, costs, demand = np.random.default_rng(0), plant.costs, plant.demand_rate
    totals = dict(time=0.0, short=0.0, cost=0.0)

    def move(start, end, speed):
        low, high = np.minimum(start, end), np.maximum(start, end)
        stock = np.maximum(high, 0) ** 2 - np.maximum(low, 0) ** 2
        backlog = np.minimum(low, 0) ** 2 - np.minimum(high, 0) ** 2
        totals["time"] += (high - low).sum() / speed
        totals["short"] += (np.minimum(high, 0) - np.minimum(low, 0)).sum() / speed
        totals["cost"] += (costs.holding * stock + costs.shortage * backlog).sum() / (2 * speed)

    stock, gain = np.full(cycles, policy.safety_stock), policy.rate - demand
    move(np.full(cycles, policy.threshold), stock, demand)
    first_run = True
    while len(stock):
        reached = np.minimum(stock + gain * rng.choice(lives, len(stock)), policy.threshold)
        move(stock, reached, gain)
        failed = reached[reached < policy.threshold]
        if first_run:
            totals["cost"] += cycles * costs.setup + (cycles - len(failed)) * costs.maintenance
        down = rng.choice(repairs, len(failed))
        totals["cost"] += (costs.repair * down + costs.resumption).sum()
        stock, gain, first_run = failed - demand * down, plant.max_rate - demand, False
        move(failed, stock, demand)
    return totals["cost"] / totals["time"], 1 - totals["short"] / totals["time"]


def errors(seed, demand, distribution, **keys):
    """By how much the promise for the best policy misses its cost and its fill rate."""
    lives, repairs = jams_and_breakdowns(seed)
    fit = emq.fit_stops(*starts_and_ends(lives, repairs), distribution=distribution)
    tables = dict(failure=fit.failure.to_dict(), repair=fit.repair.to_dict())
    plant = emq.Plant(**PLANT, **tables, **keys, demand_rate=demand)
    best = emq.solve(plant)
    promised = emq.evaluate(plant, best.rate, best.threshold, safety_stock=best.safety_stock)
    cost, fill_rate = drawn_from_log(plant, promised, lives[1:], repairs)
    promised_cost = promised.cost_rate - promised.costs["production"]
    return abs(promised_cost / cost - 1), abs(promised.fill_rate - fill_rate)


@pytest.mark.parametrize("safety_stock", [0, 1500])
@pytest.mark.parametrize(("seed", "demand"), [(0, 250), (1, 500), (2, 700)])
def test_the_promise_holds_for_independent_draws_from_the_log(seed, demand, safety_stock):
    cost, fill_rate = errors(seed, demand, "observed", safety_stock=safety_stock)
    assert cost < 0.1
    assert fill_rate < 0.015


def test_the_promise_of_the_best_families_does_not():
    assert errors(0, 700, None)[0] > 0.2


@pytest.mark.parametrize("seed", range(4))
def test_the_repair_table_is_short_and_keeps_the_moments_and_the_tail(seed):
    repairs = jams_and_breakdowns(seed, count=50 * 8**seed)[1]
    fit = emq.fit_repair(repairs, "observed")
    samples, weights = (np.array(fit.parameters[key]) for key in ("samples", "weights"))
    assert len(samples) <= 32
    assert (weights.sum(), samples.max()) == pytest.approx((len(repairs), repairs.max()), 1e-5)
    for power in (1, 2, 3):
        assert weights @ samples**power == pytest.approx(np.sum(repairs**power), rel=2e-5)
    for level in np.quantile(repairs, [0.5, 0.9, 0.97, 0.99]):
        kept = weights @ np.maximum(samples - level, 0) ** 2
        assert kept == pytest.approx(np.sum(np.maximum(repairs - level, 0) ** 2), rel=0.01)


def test_a_few_distinct_repairs_are_counted():
    assert emq.fit_repair([2, 1, 2, 5, 2], "observed").to_dict() == dict(
        distribution="empirical", samples=[1, 2, 5], weights=[1, 3, 1]
    )


def test_the_life_has_the_datas_mean_with_planned_stops_too():
    lives, repairs = jams_and_breakdowns(0)
    planned = np.arange(800) % 3 == 1
    fit = emq.fit_stops(*starts_and_ends(lives, repairs), planned, distribution="observed")
    assert fit.failure.mean == pytest.approx(lives[1:].sum() / (~planned[1:]).sum())
    assert fit.failure.sample.durations[:2] == pytest.approx([lives[1] + lives[2], lives[3]])
    assert fit.fitted_availability == pytest.approx(fit.availability, rel=1e-5)


def test_censored_runs_keep_the_mean_of_the_kaplan_meier_curve():
    lives = jams_and_breakdowns(0)[0]
    assert emq.fit_failure(lives, distribution="observed").mean == pytest.approx(lives.mean())
    log = np.minimum(lives, 3), lives < 3
    fit, ages = emq.fit_failure(*log, distribution="observed"), (np.arange(30_000) + 0.5) / 10_000
    theirs = restricted_mean_survival_time(lifelines.KaplanMeierFitter().fit(*log), 3)
    assert 3 * fit.survival(ages).mean() == pytest.approx(theirs, rel=1e-5)
    assert fit.scaled_by != pytest.approx(1, abs=0.001)


def test_a_fit_that_keeps_the_mean_but_not_the_long_repairs_names_the_flag():
    (warning,) = emq.fit_repair(jams_and_breakdowns(0)[1], "gamma").warnings
    assert "second moment" in warning
    assert "--distribution observed" in warning
    capped = np.minimum(np.random.default_rng(0).gamma(3, 1, 2000), np.linspace(5, 6, 2000))
    assert "The tail of the gamma fit" in emq.fit_repair(capped, "gamma").warnings[0]


def test_an_output_shows_one_mean_of_the_lives():
    lives, repairs = jams_and_breakdowns(0)
    fit = emq.fit_stops(
        *starts_and_ends(lives, repairs), np.arange(800) % 3 == 1, failure="lognormal"
    )
    assert "Kaplan-Meier" in fit.warnings[0]
    assert "data's mean of" not in fit.warnings[0]


def test_into_writes_a_short_table_and_later_fits_drop_its_weights(stlemq):
    rows = zip(*starts_and_ends(*jams_and_breakdowns(0)), strict=True)
    Path("log.csv").write_text(as_csv(["start (h)", "end (h)"], rows))
    command, plant = ("fit", "stops", "log.csv", "--into", "plant.toml"), Path("plant.toml")
    lines = len(plant.read_text().splitlines())
    found = json.loads(stlemq(*command, "--distribution", "observed", "--json").stdout)
    assert found["fitted_mean_up_time"] == pytest.approx(found["mean_up_time"])
    assert emq.load_plant(plant).repair.weights == tuple(found["repair"]["weights"])
    assert len(plant.read_text().splitlines()) <= lines + 12
    for family, keys in (("empirical", {"samples"}), ("gamma", {"shape", "scale"})):
        stlemq(*command, "--repair-distribution", "observed")
        stlemq(*command, "--repair-distribution", family)
        assert tomllib.loads(plant.read_text())["repair"].keys() == {"distribution", *keys}
