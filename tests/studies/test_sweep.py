"""Many plants at once, in this process and in others."""

import csv
import json
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest
from distributed import Client, LocalCluster
from plants import FRAIL, RELIABLE, random_plant

import stlemq_model as emq
from stlemq_model.studies import sweep

PLANTS = [random_plant(seed).replace({"failure.shape": 1 + seed % 3}) for seed in range(90)]
PLANTS += [FRAIL, RELIABLE.replace({"repair": dict(distribution="fixed", value=1)})]


def policies(solutions):
    return [value for s in solutions for value in (s.rate, s.threshold, s.cost_rate)]


@pytest.fixture(scope="module")
def cluster():
    keys = dict(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**keys) as running:
        yield running


def test_each_scenario_gets_the_answer_of_solve():
    for found, plant in zip(emq.solve_many(PLANTS), PLANTS, strict=True):
        best = emq.solve(plant)
        assert (found.status, found.message) == ("optimal", best.message)
        assert found.cost_rate == pytest.approx(best.cost_rate, rel=1e-11)
        assert policies([found]) == pytest.approx(policies([best]), rel=1e-5)
        assert found.multipliers == pytest.approx(best.multipliers, rel=1e-3)


def test_a_bad_scenario_is_a_row_and_results_drop_into_pandas():
    bad = RELIABLE.to_dict() | {"max_rate": 1}
    frame = pd.DataFrame(emq.solve_many([bad, FRAIL.replace({"failure.mean": 1}), 7, RELIABLE]))
    assert list(frame.status) == ["invalid"] * 3 + ["optimal"]
    assert "max_rate = 1.0" in frame.message[0]
    assert "cannot keep up" in frame.message[1]
    assert frame.cost_rate[3] == pytest.approx(emq.solve(RELIABLE).cost_rate)


def test_serial_threads_processes_and_dask_agree(cluster):
    expected = pytest.approx(policies(emq.solve_many(PLANTS)), rel=1e-7)
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert policies(emq.solve_many(PLANTS, threads)) == expected
        assert policies(emq.solve_many(PLANTS, pool)) == expected
    with Client(cluster) as client:
        assert policies(emq.solve_many(PLANTS, client)) == expected
        assert policies(emq.solve_many(PLANTS, client.get_executor())) == expected


def test_the_command_runs_a_grid_anywhere(stlemq, cluster):
    args = "sweep plant.toml --json --vary costs.holding=0.1:10:3:log --vary demand_rate=200,2000"
    for where in ([], ["--jobs", 2], ["--scheduler", cluster.scheduler_address]):
        rows = json.loads(stlemq(*args.split(), *where).stdout)
        assert [row["costs.holding"] for row in rows] == [0.1, 0.1, 1, 1, 10, 10]
        assert [row["status"] for row in rows] == ["optimal", "invalid"] * 3
        best = emq.solve(RELIABLE.replace({"costs.holding": 1, "demand_rate": 200}))
        assert rows[2]["cost_rate"] == pytest.approx(best.cost_rate, rel=1e-11)


def test_ctrl_c_keeps_the_finished_rows(stlemq, monkeypatch, tmp_path):
    def interrupted(plants, report, real=sweep._solve_batch):
        if plants[0].tolerance == 1e-6:
            raise KeyboardInterrupt
        return real(plants, report)

    monkeypatch.setattr(sweep, "_solve_batch", interrupted)
    result = stlemq(
        "sweep", "plant.toml", "--vary", "tolerance=1e-8,1e-7,1e-6", "--out", "o.csv", status=130
    )
    assert "kept 2 of 3" in result.stderr
    rows = list(csv.DictReader((tmp_path / "o.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["optimal"] * 2


def test_a_sweep_is_plotted():
    values = [0.5, 0.2]
    solutions = emq.solve_many([RELIABLE.replace({"costs.holding": v}) for v in values])
    (line,) = emq.plots.sweep("costs.holding", values, solutions, figure="rate").get_lines()
    assert list(line.get_ydata()) == [solutions[1].rate, solutions[0].rate]
