"""The stlemq command."""

import csv
import json
import subprocess
import sys
import tomllib

import casadi as ca
import numpy as np
import pytest
from plants import FRAIL, RELIABLE

import stlemq_model as emq
from stlemq_model.core.results import cell


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "stlemq_model", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "sweep" in result.stdout
    assert not [name for name in ("pyomo", "casadi", "numpy") if name in result.stderr]


def test_solve_and_evaluate_give_the_python_results(stlemq):
    result = stlemq("solve", "plant.toml", "--set", "costs.holding=.4", "--json", "--sensitivity")
    found, best = json.loads(result.stdout), emq.solve(RELIABLE.replace({"costs.holding": 0.4}))
    assert (found["cost_rate"], found["warnings"], result.stderr) == (best.cost_rate, [], "")
    assert found["adaptive_difference"] < 1e-9
    slope = found["sensitivities"]["costs.holding"]["cost_rate"]
    assert slope == pytest.approx(found["evaluation"]["mean_stock"])
    policy = "--rate", 500, "--threshold", 700
    at = json.loads(stlemq("evaluate", "plant.toml", *policy, "--json").stdout)
    assert at["costs"] == emq.evaluate(RELIABLE, 500, 700).costs
    assert f"{at['cost_rate']:.2f}" in stlemq("evaluate", "plant.toml", *policy).stdout


def test_verify_sets_the_real_cost_beside_the_models(stlemq, tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(FRAIL.to_dict() | {"breakdowns": "single"}))
    result = stlemq("solve", "p.json", "--verify", "--json", "--cycles", 20_000)
    found = json.loads(result.stdout)["verification"]
    assert found["model_cost_rate"] == pytest.approx(4361.61, abs=0.01)
    assert found["simulated_cost_rate"] == pytest.approx(5075.68, abs=4 * found["standard_error"])
    assert "fail again" in result.stderr
    assert (
        "cannot keep up" in stlemq("solve", "p.json", "--verify", "--set", "failure.mean=1").stderr
    )


def test_no_optimum_exits_1(stlemq):
    result = stlemq("solve", "plant.toml", "--start", 900, 9000, "--option", "max_iter=1", status=1)
    assert "iteration_limit" in result.stdout


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve nowhere.toml", "nowhere.toml: cannot be read"),
        ("solve plant.toml --set costs.holding=cheap", "must be a number"),
        ("solve plant.toml --set costs.holding", "must be NAME=VALUE"),
        ("solve plant.toml --solver ipop", "did you mean 'ipopt'"),
        ("evaluate plant.toml --rate nan --threshold 1", "finite"),
        ("simulate plant.toml --cycles 0", "cycles = 0"),
        ("sweep plant.toml --vary costs.holdng=1,2", "did you mean 'costs.holding'"),
        ("sweep plant.toml --vary costs.holding=1:2", "first:last:count"),
        ("sweep plant.toml --vary costs.setup=1:2:9999 --vary max_rate=1:2:9999", "too many"),
        ("sweep plant.toml --vary costs.holding=1 --out no/such.csv", "folder that exists"),
        ("solve plant.toml --option linear_solver=ma27", "linear_solver = 'ma27'"),
        ("export plant.toml --out plant.toml", "is an input"),
        ("init", "--force"),
    ],
)
def test_bad_input_exits_2(stlemq, command, message):
    result = stlemq(*command.split(), status=2)
    assert message in result.stderr
    assert not result.stdout


def test_compare_writes_csv_json_and_a_profile(stlemq, tmp_path):
    args = "compare plant.toml plant.toml --solver ipopt --solver newton --plot p.png --out c.csv"
    rows = json.loads(stlemq(*args.split(), "--json").stdout)
    stored = list(csv.DictReader((tmp_path / "c.csv").read_text().splitlines()))
    assert [row["solver"] for row in rows] == ["ipopt", "newton"] * 2
    assert [float(row["cost_rate"]) for row in stored] == [row["cost_rate"] for row in rows]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_defaults_to_the_best_policy(stlemq):
    found, best = json.loads(stlemq("simulate", "plant.toml", "--json").stdout), emq.solve(RELIABLE)
    assert found["rate"] == best.rate
    assert found["cost_rate"] == pytest.approx(best.cost_rate, abs=4 * found["standard_error"])


def test_the_exported_file_holds_p1_and_its_names(stlemq, tmp_path):
    stlemq("export", "plant.toml")
    names = (tmp_path / "plant.col").read_text().split()
    assert sorted(names) == ["machine.rate", "machine.threshold"]
    # CasADi's reader takes no comments.
    lines = (tmp_path / "plant.nl").read_text().splitlines()
    bare = lines[:10] + [line.partition("#")[0].rstrip() for line in lines[10:]]
    (tmp_path / "bare.nl").write_text("\n".join(bare) + "\n")
    nl = ca.NlpBuilder()
    nl.import_nl("bare.nl")
    point = [500 if name.endswith("rate") else 700 for name in names]
    cost = float(ca.Function("f", nl.x, [nl.f])(*point))
    assert cost == pytest.approx(emq.evaluate(RELIABLE, 500, 700).cost_rate, rel=1e-10)


def test_fit_prints_a_table_for_a_plant_file(stlemq, tmp_path):
    times = np.random.default_rng(0).gamma(3, 0.2, 80)
    (tmp_path / "log.csv").write_text("hours\n" + "\n".join(map(str, times)))
    printed = tomllib.loads(stlemq("fit", "repair", "log.csv", "--distribution", "gamma").stdout)
    expected = emq.fit_repair(times, "gamma").parameters
    repair = RELIABLE.replace(printed).to_dict()["repair"]
    assert repair.pop("distribution") == "gamma"
    assert repair == pytest.approx(expected, rel=1e-6)


def test_solve_speaks_in_words_and_units(stlemq):
    best, text = emq.solve(RELIABLE), stlemq("solve", "plant.toml").stdout
    run_length = best.threshold / (best.rate - 300)
    for line in (
        f"Production rate P {best.rate:.6g} pieces per day",
        f"Run length {run_length:.6g} days",
        f"Lot size {best.threshold + 300 * run_length:.2f} pieces",
    ):
        assert line in " ".join(text.split())
    assert "per hour" in stlemq("solve", "plant.toml", "--set", "time_unit=hours").stdout


DEAR_SHORTAGE = ("--set", "repair.mean=3", "--set", "costs.shortage=200")


def test_solve_says_when_a_safety_stock_would_pay_and_then_states_it(stlemq):
    plant = RELIABLE.replace({"repair.mean": 3, "costs.shortage": 200})
    without, best = emq.solve(plant), emq.solve(plant.replace({"safety_stock": "free"}))
    saving = without.cost_rate - best.cost_rate
    assert f"would save {cell(saving)}" in stlemq("solve", "plant.toml", *DEAR_SHORTAGE).stdout
    assert "would save" not in stlemq("solve", "plant.toml").stdout
    text = stlemq("solve", "plant.toml", *DEAR_SHORTAGE, "--set", "safety_stock=free").stdout
    assert f"start when the stock has fallen to {cell(best.safety_stock)} pieces" in text
    assert "would save" not in text


def test_a_safety_stock_is_a_flag_and_a_key_of_the_output(stlemq):
    best = json.loads(stlemq("solve", "plant.toml", "--safety-stock", 90, "--json").stdout)
    policy = "--rate", best["rate"], "--threshold", best["threshold"], "--safety-stock", 90
    at = json.loads(stlemq("evaluate", "plant.toml", *policy, "--json").stdout)
    assert (best["safety_stock"], at["safety_stock"], best["held"]) == (90, 90, ["safety_stock"])
    assert at["cost_rate"] == pytest.approx(best["cost_rate"], rel=1e-12)


def test_the_starter_files_optional_keys_work_and_a_floor_may_be_out_of_reach(stlemq, tmp_path):
    text = (
        (tmp_path / "plant.toml").read_text().replace("# safety", "safety").replace("# min", "min")
    )
    (tmp_path / "plant.toml").write_text(text.replace("0.99 ", "0.9999 "))
    assert "a point of fill rate costs" in stlemq("solve", "plant.toml").stdout
    result = stlemq(
        "solve",
        "plant.toml",
        "--set",
        "max_threshold=150",
        *DEAR_SHORTAGE,
        "--set",
        "failure.shape=1",
        status=1,
    )
    assert "No policy meets min_fill_rate" in result.stdout
    assert "It can be met with max_threshold" in result.stderr


def test_the_edge_where_the_machine_never_rests_is_told_once_and_has_no_run_length(stlemq):
    result = stlemq("solve", "plant.toml", "--set", "costs.holding=10")
    assert (result.stdout + result.stderr).count("never rests") == 1
    assert "Run length until the machine fails" in " ".join(result.stdout.split())


def test_scenarios_may_give_or_free_the_safety_stock(stlemq, tmp_path):
    (tmp_path / "s.csv").write_text("safety_stock,min_fill_rate\nFree,0.9999\n120.5,\n,\n0,0.999\n")
    rows = json.loads(stlemq("sweep", "plant.toml", "--scenarios", "s.csv", "--json").stdout)
    best = emq.solve(RELIABLE.replace({"safety_stock": "free", "min_fill_rate": 0.9999}))
    assert [row["safety_stock"] for row in rows] == pytest.approx(
        [best.safety_stock, 120.5, 0], rel=1e-5
    )


@pytest.fixture
def drawn(monkeypatch):
    """The figures that a command saves."""
    figures = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda self, *_, **__: figures.append(self)
    )
    return figures


@pytest.mark.parametrize(("values", "scale"), [("0.2:1:3:log", "log"), ("0.2:1:3", "linear")])
def test_a_log_sweep_gets_a_log_axis(stlemq, drawn, values, scale):
    stlemq("sweep", "plant.toml", "--vary", f"costs.holding={values}", "--plot", "s.png")
    assert {ax.get_xscale() for ax in drawn[0].axes} == {scale}


def test_a_sweep_over_the_floor_draws_cost_against_service(stlemq, drawn):
    args = (
        "sweep plant.toml --set safety_stock=free --vary min_fill_rate=0.99:0.9999:5 --plot s.png"
    )
    rows = json.loads(stlemq(*args.split(), "--set", "repair.mean=3", "--json").stdout)
    floors, costs = drawn[0].axes[-1].lines[0].get_data()
    assert list(costs) == [row["cost_rate"] for row in rows]
    # The curve is convex, so each chord's slope lies between the multipliers at its ends.
    prices, chords = [row["fill_rate_multiplier"] for row in rows], np.diff(costs) / np.diff(floors)
    assert all((prices[:-1] < chords) & (chords < prices[1:]))


def test_compare_draws_the_paths_on_one_plant(stlemq, drawn):
    stlemq("compare", "plant.toml", "--solver=newton", "--start", 900, 3000, "--plot", "c.png")
    paths, times = drawn[0].axes[:2]
    best, points = emq.solve(RELIABLE), paths.lines[0].get_xydata()
    assert (*points[0], *points[-1]) == pytest.approx((900, 3000, best.rate, best.threshold))
    assert [label.get_text() for label in times.get_yticklabels()] == ["newton"]


def test_comparisons_and_sensitivities_turn_into_dicts():
    rows, slopes = emq.compare(RELIABLE, solvers="newton"), emq.sensitivities(emq.solve(RELIABLE))
    assert (isinstance(rows, list), isinstance(slopes, dict)) == (True, True)
    stored = json.loads(json.dumps({"rows": rows.to_dict(), "slopes": slopes.to_dict()}))
    assert stored["rows"]["rows"][0]["cost_rate"] == rows[0].cost_rate
    assert stored["slopes"]["costs.setup"]["rate"] == slopes["costs.setup"].rate


def test_solve_says_that_capacity_is_worth_more_than_its_multiplier(stlemq):
    tight = "solve", "plant.toml", "--set", "max_rate=500"
    found = json.loads(stlemq(*tight, "--json", "--sensitivity").stdout)
    assert 0 < found["multipliers"]["max_rate"] < -found["sensitivities"]["max_rate"]["cost_rate"]
    assert "leaves out the faster refills" in stlemq(*tight).stdout
