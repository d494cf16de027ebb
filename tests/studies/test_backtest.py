"""The backtest against logs worked by hand, a plain walk through the log, and the simulator."""

import json
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from stop_logs import as_csv, export
from synthetic_logs import LINE, Setting, coverage, draw_log, stop_times

import stlemq_model as emq
from stlemq_model.core.box import Policy
from stlemq_model.studies.backtesting.rounding import cost_range, fill_range

SMALL = emq.Plant(
    time_unit="hours",
    demand_rate=10,
    max_rate=30,
    max_threshold=1000,
    breakdowns="repeated",
    costs=dict(setup=100, holding=1, shortage=5, repair=20, resumption=7, maintenance=3),
    unit_cost=dict(base=2, linear=0.1, inverse=60),
    failure=dict(distribution="exponential", mean=8),
    repair=dict(distribution="exponential", mean=3),
)
POLICY = dict(rate=1000, threshold=5000, safety_stock=1000)


def figures(performance):
    return performance.cost_rate, performance.fill_rate


def backtest(lives, repairs, plant=LINE, **keys):
    return emq.backtest(plant, *stop_times(lives, repairs), **(POLICY | keys))


def walk(plant, lives, repairs, rate, threshold, safety_stock):
    """The cost rate and fill rate, from one event to the next, with every cycle walked."""
    demand, costs, unit, failure = plant.demand_rate, plant.costs, plant.unit_cost, plant.failure
    stock, time, short, cost, failed = safety_stock, 0.0, 0.0, 0.0, False

    def move(speed, duration):
        nonlocal stock, time, short, cost
        ends = np.array([stock, stock + (speed - demand) * duration])
        above, below = np.maximum(ends, 0), np.minimum(ends, 0)
        areas = costs.holding * np.diff(above**2)[0] - costs.shortage * np.diff(below**2)[0]
        cost += areas / 2 / (speed - demand)
        cost += duration * (unit.base * speed + unit.linear * speed**2 + unit.inverse * (speed > 0))
        short += np.diff(below)[0] / (speed - demand)
        stock, time = ends[1], time + duration

    for life, repair in zip(lives, repairs, strict=True):
        left = life
        while True:
            speed = plant.max_rate if failed else rate
            wear = (speed / failure.reference_rate) ** failure.stress_exponent
            needed = (threshold - stock) / (speed - demand)
            if left < needed * wear:
                break
            move(speed, needed)
            move(0, (threshold - safety_stock) / demand)
            cost += costs.setup + costs.maintenance * (not failed)
            left, failed = left - needed * wear, False
        move(speed, left / wear)
        move(0, repair)
        cost, failed = cost + costs.repair * repair + costs.resumption, True
    return cost / time, 1 - short / time


def test_a_log_worked_by_hand():
    """Every life is 8 hours and every repair 3, with P = 20, S = 50 and a safety stock of 10.

    The path repeats after each failure, which comes at a stock of 20. The repair takes 3 hours down
    to -10, the refill 3 hours up to 50, a rest 4, a whole run 4, a rest 4, and 1 hour of the next
    run uses up the life. That is 19 hours, of which 1.5 are in backlog.
    """
    stock_area = 20 * 2 / 2 + 50 * 2.5 / 2 + 3 * 30 * 4 + 15 * 1
    production = 5 * 20 * (2 + 2 + 3) + 3 * 30 * (2 + 3 + 2)
    cost = 2 * 100 + stock_area + 5 * (10 * 1.5 / 2) + 20 * 3 + 7 + 3 + production
    found = emq.backtest(SMALL, [0, 11, 22, 33], [3, 14, 25, 36], None, 20, 50, 10)
    for performance in (found.replay, *found.halves):
        assert figures(performance) == pytest.approx((cost / 19, 1 - 1.5 / 19), rel=1e-9)
    assert figures(found.model) == figures(emq.evaluate(SMALL, 20, 50, safety_stock=10))
    assert (found.interval, found.agrees) == (None, None)
    assert found.warnings[0].startswith("Too few stops for a range")

    # The path is 1.5 hours under 0, and each unit of safety stock takes 0.15 hours off that.
    floor = SMALL.replace({"min_fill_rate": 1 - 0.6 / 19})
    stocks = emq.backtest(floor, [0, 11], [3, 14], None, 20, 50, 10).safety_stock_for_floor
    assert (stocks.replay, stocks.cautious) == (pytest.approx(16, rel=1e-6), None)


def test_planned_stops_take_no_time_and_join_lives_even_round_the_end():
    plain = emq.backtest(SMALL, [0, 11, 22], [3, 14, 25], None, 20, 50, 10)
    start, end = [0, 6, 11, 26, 32], [1, 9, 20, 29, 40]  # lives of 5, 2 + 6, and 3
    found = emq.backtest(SMALL, start, end, [True, False, True, False, True], 20, 50, 10)
    assert figures(found.replay) == pytest.approx(figures(plain.replay))


@pytest.mark.parametrize(
    ("rate", "threshold", "safety_stock"),
    [(1000, 5000, 1000), (750, 2000, 0), (600.01, 3000, 1500), (900, 1300, 1000)],
)
def test_the_replay_agrees_with_a_walk_through_every_cycle(rate, threshold, safety_stock):
    plant = LINE.replace({"failure.reference_rate": 900, "failure.stress_exponent": 0.7})
    lives, repairs = draw_log("jams and breakdowns", 25, 0.5, np.random.default_rng(3))
    lives[::7] = 1e-6
    policy = dict(rate=rate, threshold=threshold, safety_stock=safety_stock)
    found = backtest(lives, repairs, plant, **policy)
    cost, fill = walk(plant, np.tile(lives, 100), np.tile(repairs, 100), **policy)
    assert figures(found.replay) == (pytest.approx(cost, rel=3e-3), pytest.approx(fill, abs=3e-3))


def test_a_long_log_of_exponential_lives_agrees_with_the_simulator(monkeypatch):
    monkeypatch.setattr("stlemq_model.studies.backtesting.study.FEWEST_FAILURES", np.inf)
    rng, count = np.random.default_rng(0), 60_000
    plant = LINE.replace({"failure.reference_rate": 800, "failure.stress_exponent": 1})
    policy = dict(rate=750, threshold=2000, safety_stock=500)
    lives, repairs = rng.exponential(plant.failure.mean, count), rng.exponential(1, count)
    plant = plant.replace({"breakdowns": "single"})  # the replay lets a refill fail all the same
    found = backtest(lives, repairs, plant, **policy)
    run = emq.simulate(plant.replace({"breakdowns": "repeated"}), **policy)
    assert found.replay.cost_rate == pytest.approx(run.cost_rate, rel=2e-3)
    assert found.replay.fill_rate == pytest.approx(run.fill_rate, abs=3e-3)


def test_countless_tiny_cycles_are_counted_and_not_walked():
    """Just above the safety stock the machine is up all the time, and sets up without end."""
    lives, repairs = draw_log("lognormal 0.8", 100, 0.3, np.random.default_rng(0))
    plant = LINE.replace({"costs.setup": 0, "costs.maintenance": 0})
    tiny, small = (backtest(lives, repairs, plant, threshold=1000 + gap) for gap in (1e-7, 1))
    assert figures(tiny.replay) == pytest.approx(figures(small.replay), rel=1e-4)
    assert tiny.interval.fill_rate == pytest.approx(small.interval.fill_rate, rel=1e-3)


def test_a_log_shorter_than_one_cycle_gets_a_range_around_its_long_run():
    lives, repairs = draw_log("lognormal 0.8", 50, 0.3, np.random.default_rng(0))
    found = backtest(lives / 500, repairs / 500, LINE.replace({"costs.resumption": 0}))
    assert found.interval.cost_rate == pytest.approx([found.replay.cost_rate] * 2, rel=0.03)


@pytest.mark.parametrize("kind", ["lognormal 1.3", "drifting"])
def test_the_range_holds_the_truth_more_often_than_a_plain_bootstrap(kind):
    found = coverage(
        kind, 100, [Setting(0.4, 1, Policy(**POLICY))], trials=30, truth_failures=300_000
    )
    assert min(found.held) >= 0.75
    assert min(found.held) > min(found.plain_held) + 0.1


def test_the_seed_decides_the_range_and_nothing_else():
    log = draw_log("lognormal 0.8", 200, 0.4, np.random.default_rng(2))
    first, again, other = (backtest(*log, seed=seed) for seed in (5, 5, 6))
    assert first == again
    assert first.replay == other.replay
    assert first.interval != other.interval
    assert first.interval.holds(first.replay)


def test_a_true_model_agrees_without_a_warning_and_a_wrong_one_does_not():
    rng = np.random.default_rng(4)
    lives, repairs = rng.exponential(LINE.failure.mean, 1500), rng.exponential(1, 1500)
    true = backtest(lives, repairs)
    assert (true.agrees, true.warnings) == (True, [])
    assert str(true).split("\n\n")[-1].startswith("You may rely on this")
    hopeful = backtest(lives, repairs, LINE.replace({"repair.mean": 0.5}))
    assert hopeful.agrees is False
    assert "--distribution observed" in " ".join(str(hopeful).split())


def test_the_safety_stocks_meet_the_floor():
    plant = LINE.replace({"min_fill_rate": 0.99})
    log = draw_log("lognormal 0.8", 300, 0.5, np.random.default_rng(0))
    stocks = backtest(*log, plant).safety_stock_for_floor
    exact, cautious = (
        backtest(*log, plant, safety_stock=level, threshold=level + 4000)
        for level in (stocks.replay, stocks.cautious)
    )
    assert exact.replay.fill_rate == pytest.approx(0.99, abs=1e-6)
    assert cautious.interval.fill_rate[0] == pytest.approx(0.99, abs=1e-6)
    easy = backtest(*log, plant.replace({"min_fill_rate": 0.5}))
    assert easy.safety_stock_for_floor.cautious == 0


def test_the_printed_threshold_stays_above_its_safety_stock_and_a_range_prints_its_ends():
    log = draw_log("lognormal 0.8", 50, 0.5, np.random.default_rng(0))
    found = backtest(*log, LINE.replace({"min_fill_rate": 0.9999}), threshold=1000.01)
    levels = re.findall(r"stock of (\d+) \(threshold (\d+)", " ".join(str(found).split()))
    assert [int(threshold) > int(level) for level, threshold in levels] == [True, True]
    assert f"{found.interval.fill_rate[0]:.6g}" in str(found.interval)


def test_halves_that_disagree_are_named():
    lives, repairs = draw_log("lognormal 0.8", 400, 0.25, np.random.default_rng(0))
    repairs[200:] *= 2.5
    found = backtest(lives, repairs)
    assert found.halves[0].fill_rate > found.replay.fill_rate > found.halves[1].fill_rate
    assert any("halves of the log disagree" in text for text in found.warnings)
    repairs[200:] *= 2
    overloaded = backtest(lives, repairs)
    assert any("second half the machine cannot keep up" in text for text in overloaded.warnings)


@pytest.mark.parametrize("where", [0, 120, -1])
def test_one_stop_that_decides_is_named_wherever_it_lies(where):
    lives, repairs = draw_log("lognormal 0.8", 300, 0.2, np.random.default_rng(0))
    repairs[where] = 91
    began = np.cumsum(lives + np.roll(repairs, 1))
    start = [datetime(2024, 1, 1) + timedelta(hours=hours) for hours in began]
    end = [moment + timedelta(hours=hours) for moment, hours in zip(start, repairs, strict=True)]
    found = emq.backtest(LINE, start, end, **POLICY)
    named = f"One stop decides the result: the longest, of 91 hours on {start[where]:%Y-%m-%d}"
    assert any(text.startswith(named) for text in found.warnings)

    times, stock = emq.plots.replayed_stock(found).lines[0].get_data()
    assert (np.diff(times) >= np.timedelta64(0)).all()
    deepest_fall = np.diff(stock).argmin()
    assert stock[deepest_fall] - stock[deepest_fall + 1] == pytest.approx(600 * 91)
    assert abs(times[deepest_fall] - np.datetime64(start[where])) < np.timedelta64(1, "s")


def test_a_floor_out_of_reach_is_backtested_at_the_best_policy_with_its_warning():
    plant = LINE.replace({"safety_stock": "free", "min_fill_rate": 0.999, "max_threshold": 2000})
    log = stop_times(*draw_log("lognormal 0.8", 50, 0.3, np.random.default_rng(0)))
    found, best = emq.backtest(plant, *log), emq.solve(plant)
    assert (found.policy, found.warnings[0]) == (best.policy, best.warnings[0])
    assert "above max_threshold" in " ".join(str(found).split())


def test_a_log_that_barely_keeps_up_promises_little():
    lives, repairs = draw_log("lognormal 0.8", 100, 1, np.random.default_rng(0))
    repairs *= 0.95 * lives.sum() / repairs.sum() * 400 / 600
    found = backtest(lives, repairs, LINE.replace({"min_fill_rate": 0.9}))
    assert any("resampled logs the machine cannot keep up" in text for text in found.warnings)
    assert found.safety_stock_for_floor.cautious is None
    assert "You may rely on little" in str(found)


@pytest.mark.parametrize(
    ("start", "end", "keys", "message"),
    [
        ([0, 11], [10, 21], {}, "cannot keep up in this log.* sustains 2.7273"),
        ([0], [1], {}, "too little data"),
        ([], [], {}, "too little data"),
        ([0, 5], [1, 6], dict(planned=[True, True]), "too little data"),
        ([0, 5], [1, 6], dict(seed=-1), "seed"),
        ([0, 5], [1, 6], dict(rate=20, threshold=50, safety_stock=60), "less than threshold"),
    ],
)
def test_what_cannot_be_replayed_is_refused(start, end, keys, message):
    with pytest.raises(emq.InputError, match=message):
        emq.backtest(SMALL, start, end, **keys)


def test_dates_need_the_plants_time_unit(stlemq):
    plant = SMALL.replace({"time_unit": None})
    days = np.array(["2024-01-01", "2024-01-12"], dtype="datetime64[D]")
    with pytest.raises(emq.InputError, match="no time_unit"):
        emq.backtest(plant, days, days + 3)
    assert "no time_unit" in emq.backtest(plant, [0, 11], [3, 14], None, 20, 50).warnings[0]
    in_days = emq.backtest(SMALL.replace({"time_unit": "days"}), days, days + 3, None, 20, 50)
    assert in_days.replay == emq.backtest(SMALL, [0, 11], [3, 14], None, 20, 50).replay

    Path("plant.toml").write_text(Path("plant.toml").read_text().replace("time_unit", "# "))
    assert "no time_unit" in stlemq("backtest", "plant.toml", "stops.csv", status=2).stderr


@pytest.mark.parametrize(
    ("words", "low", "high", "expected"),
    [
        (cost_range, 812.3, 891.1, "810 and 900"),
        (cost_range, 812.3, 5432.1, "810 and 6000"),
        (cost_range, 0.01234, 0.01251, "0.01234 and 0.01251"),
        (cost_range, 2e6, 2e6, "2000000 and 2000000"),
        (fill_range, 0.9349, 0.9851, "between 93% and 99%"),
        (fill_range, 0.98765, 1, "at least 98.7%"),
        (fill_range, 1, 1, "at least 99.9%"),
    ],
)
def test_a_range_is_rounded_outwards(words, low, high, expected):
    assert words(low, high) == expected


def test_the_command_backtests_each_machine_with_its_own_plant(stlemq):
    rows = export(80)
    rows.append(rows[0]._replace(machine="saw"))
    Path("stops.csv").write_text(as_csv(["machine", "start", "end", "kind"], rows))
    reading = ["stops.csv", "--planned", "kind=service", "--shifts", "Mon-Fri 06:00-22:00"]
    into = ["--into", "plant.toml", "--distribution", "exponential"]
    stlemq("fit", "stops", *reading, "--by", "machine", *into)
    each = stlemq(
        "backtest", "plant.toml", *reading, "--by", "machine", "--json", "--plot", "a.png"
    )
    machines = json.loads(each.stdout)["machines"]
    assert "saw: No backtest: too little data" in each.stderr
    assert sorted(path.stem for path in Path().glob("*.png")) == ["a-lathe", "a-mill", "a-press"]

    own = [row for row in rows if row.machine == "press"]
    _, start, end, kind = zip(*own, strict=True)
    plant, planned = emq.load_plant("plant-press.toml"), np.array(kind) == "service"
    expected = emq.backtest(plant, start, end, planned, shifts=reading[-1]).to_dict()
    assert machines["press"] == expected | {"plant": "plant-press.toml"}
    assert expected["policy"]["threshold"] == emq.solve(plant).threshold

    policy = ["--rate", 600, "--threshold", 900, "--safety-stock", 40]
    one = ["backtest", "plant-press.toml", *reading, "--where", "machine=press", *policy]
    assert json.loads(stlemq(*one, "--json").stdout)["policy"]["safety_stock"] == 40
    assert "fallen to 40, make 600 per day, and stop at 900" in stlemq(*one).stdout
