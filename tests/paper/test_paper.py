"""The paper's tables, its Section 6, and its report."""

import csv
import math

import pytest
from plants import REFERENCE, WEIBULL

import stlemq_model as emq
from stlemq_model import paper

ROWS = list(csv.DictReader((REFERENCE / "paper_tables.csv").read_text().splitlines()))


def test_all_62_rows_match_the_recomputed_columns():
    assert len(ROWS) == 62
    for row in ROWS:
        plant = paper.plant(
            **{k: float(row[k]) for k in ("alpha", "beta", "gamma", "mu", "holding")}
        )
        best = emq.solve(plant)
        for name in ("rate", "threshold", "cost_rate"):
            assert getattr(best, name) == pytest.approx(float(row[name]), abs=0.02), row


def test_the_tables_mark_just_the_known_errata():
    """So the algorithms' traces give Tables 2 and 7, to 0.02 in P and S."""
    tables = paper.tables()
    assert (len(tables[2]), len(tables[7])) == (10, 4)
    marked = {n: [row["erratum"] for row in rows if row["erratum"]] for n, rows in tables.items()}
    everything = ["rate threshold cost_rate"]
    expected = {2: ["barrier_term"], 4: ["rate"], 5: everything, 8: ["rate"], 10: everything}
    assert {number: errata for number, errata in marked.items() if errata} == expected


@pytest.mark.parametrize("threshold", [1e-3, 20, 3000])
def test_the_closed_form_cycle_length_is_the_models_and_is_concave(threshold):
    plant, step = paper.plant(alpha=0.1), 1e-3 * threshold
    found = paper.cycle_length(plant, 900, threshold)
    low, at, high = (emq.evaluate(plant, 900, threshold + s).cycle_length for s in (-step, 0, step))
    assert found.length == pytest.approx(at, rel=1e-11)
    assert found.slope == pytest.approx((high - low) / (2 * step), rel=1e-6)
    assert found.curvature == pytest.approx((high - 2 * at + low) / step**2, rel=0.05, abs=1e-14)
    assert found.curvature < 0


@pytest.mark.parametrize(
    ("changes", "case"),
    [({}, "i"), ({"min_threshold": 9000}, "ii"), ({"max_threshold": 5000}, "iii")],
)
def test_the_root_of_w2_is_the_fixed_rate_optimum(changes, case):
    plant = WEIBULL.replace(changes)
    found, best = paper.fixed_rate(plant, 1500), emq.solve(plant, rate=1500)
    assert (found.case, found.unique) == (case, True)
    assert (found.threshold, found.cost_rate) == pytest.approx((best.threshold, best.cost_rate))
    assert found.run_time == pytest.approx(best.threshold / 1200)


def test_w2_is_its_definition():
    plant, time, step = paper.plant(alpha=0.01, gamma=2), 2.0, 1e-5
    low, at, high = (emq.evaluate(plant, 1200, 900 * (time + s)) for s in (-step, 0, step))
    change = (high.cycle_cost - low.cycle_cost) * at.cycle_length
    change -= at.cycle_cost * (high.cycle_length - low.cycle_length)
    expected = change / (2 * step) / math.exp(-1200 * (0.01 * time) ** 2)
    assert paper.w2(plant, 1200, time) == pytest.approx(expected, rel=1e-6)


def test_each_assumption_can_hold_or_fail():
    assert not any(paper.fixed_rate(WEIBULL, 1790).assumptions.values())
    # t0 from 1 to 1.1 and μ(P - D)/D = 7.5, so A12 needs c_s / c_h < 1807 and A13 shape > 9.25.
    changes = {"min_threshold": 900, "max_threshold": 990, "failure.shape": 10}
    changes |= {"failure.scale": 1000, "accounting": "balanced", "unit_cost.linear": 0.005}
    assert all(paper.fixed_rate(WEIBULL.replace(changes), 1200).assumptions.values())


def test_the_report_is_written(stlemq, tmp_path):
    stlemq("paper", "--out", "report")
    names = {path.name for path in (tmp_path / "report").iterdir()}
    assert {f"figure{n}.png" for n in (1, 2, 3, 5, 6)} | {"solver_paths.png"} <= names
    assert {f"table{n}.csv" for n in range(2, 12)} <= names
    assert "**1674.99**" in (tmp_path / "report/tables.md").read_text()
