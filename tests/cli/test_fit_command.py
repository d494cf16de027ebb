"""`stlemq fit failure` and `fit repair` misread nothing, and `--into` loses nothing."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from plants import RELIABLE
from stop_logs import Stop, as_csv, export, same_table

import stlemq_model as emq

TIMES = np.random.default_rng(0).gamma(4, 5, 30).round(1).tolist()
MEAN = np.mean(TIMES)


@pytest.fixture
def fit(stlemq):
    def run(kind, header, rows, *flags, status=0):
        Path("log.csv").write_text(as_csv([header], rows), "utf-8")
        result = stlemq("fit", kind, "log.csv", "--json", *flags, status=status)
        return result.stderr if status else json.loads(result.stdout)

    return run


def column(*more):
    return [(time, *more) for time in TIMES]


@pytest.mark.parametrize(
    ("life", "repair"),
    [("Run time", "TTR"), ("Time to failure", "Time to repair"), ("uptime_h", "DowntimeHours"),
     ("Hours between stops", "Duration (h)"), ("Machine hours", "Stop time")],
)  # fmt: skip
def test_a_heading_is_never_taken_for_the_other_kind_of_time(fit, life, repair):
    rows = [(10 * time, time) for time in TIMES]
    assert fit("repair", f"{life},{repair}", rows)["data_mean"] == pytest.approx(MEAN)
    assert fit("failure", f"{life},{repair}", rows)["data_mean"] == pytest.approx(10 * MEAN)
    assert "not repair times" in fit("repair", life, column(), status=2)


def test_downtime_is_no_life_and_a_time_of_day_no_length(fit):
    assert "fit stops" in fit("failure", "Downtime Minutes,Time", column("08:30"), status=2)
    assert fit("repair", "Minutes,Time", column("08:30"))["data_mean"] == pytest.approx(MEAN)


def test_units_are_reported_or_converted(fit):
    found = fit("repair", "Downtime (min)", column())
    assert (found["unit"], found["data_mean"]) == ("minutes", pytest.approx(MEAN))
    for header, rows, flags in [
        ("Downtime (min)", column(), ()),
        ("duration", column(), ("--duration-unit", "minutes")),
        ("duration,unit", [*column("min")[1:], (60 * TIMES[0], "s")], ()),
        ("duration", [(f"0:{int(t):02}:{round(60 * (t % 1)):02}",) for t in TIMES], ()),
    ]:
        found = fit("repair", header, rows, "--unit", "hours", *flags)
        assert found["data_mean"] == pytest.approx(MEAN / 60)
    for header in ("duration", "duration (1000 h)"):
        assert "taken as days" in fit("repair", header, column(), "--unit", "days")["warnings"][0]


def test_rates_and_entry_ages_are_converted_with_the_runs(fit):
    rates = np.resize([10, 20], 30)
    lives, entry = np.array(TIMES) * 10 / rates, np.array(TIMES) / 10
    rows = zip(lives, rates, entry, strict=True)
    found = fit("failure", "Run time (h),Rate (pieces/h),entry", rows, "--unit", "days")
    expected = emq.fit_failure(lives / 24, None, rates * 24, None, entry=entry / 24)
    assert same_table(found["failure"], expected.to_dict(), 1e-5)


@pytest.mark.parametrize(
    "rows",
    [
        [*column("jam"), (sum(TIMES), "Total")],
        [*column("jam"), (round(sum(TIMES)), "")],
        [*column("a")[:9], (sum(TIMES[:9]), "a total"), *column("b")[9:], (1, "Grand Total:")],
        [*column("partial")[:9], *column("total")[9:]],
    ],
)
def test_a_total_is_not_an_observation(fit, rows):
    found = fit("repair", "duration,kind", rows)
    assert found["data_mean"] == pytest.approx(MEAN)
    assert ("a total is not" in " ".join(found["warnings"])) == (len(rows) > 30)


def test_every_bad_row_is_listed_however_many(fit):
    rows = [(0, "a"), ("", "a"), (-3, "a"), *column("a"), *[("n/a", "a")] * 200]
    message = fit("repair", "minutes,line", rows, status=2)
    assert all(
        text in message for text in ("row 2,", "row 3,", "row 4,", "-234", "--skip-bad-rows")
    )
    found = fit("repair", "minutes,line", rows, "--skip-bad-rows")
    assert (found["data_mean"], len(found["skipped_rows"])) == (pytest.approx(MEAN), 203)


def test_a_doubt_lists_all_the_headings_of_the_header(fit):
    header = "Downtime Started,Production Downtime Duration,UOM,Unscheduled Downtime Duration,UOM"
    rows = [("2024-03-01", time, "minutes", time, "minutes") for time in TIMES]
    assert ", ".join(map(repr, header.split(","))) in fit("repair", header, rows, status=2)


@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\n"), ("cp1251", "\r\n")],
)
def test_into_keeps_the_comments_and_other_keys(fit, encoding, line_end):
    before = "# Пресс\n" + Path("plant.toml").read_text()
    Path("plant.toml").write_text(before, encoding, newline=line_end)
    found = fit(
        "stops", ",".join(Stop._fields), export(40), "--into", "plant.toml", "--where=machine=mill"
    )
    after = Path("plant.toml").read_bytes().decode(encoding)
    assert all(comment in after for comment in re.findall("#(.*)", before))
    assert after.startswith(before[: before.index("[failure]")].replace("\n", line_end))
    stored = emq.load_plant("plant.toml").to_dict()
    assert found["unit"] == "days"
    assert "stress_exponent" in found["warnings"][-1]
    for name in ("failure", "repair"):
        assert same_table(stored[name], found[name], 1e-6)
    assert stored | {"failure": 0, "repair": 0} == RELIABLE.to_dict() | {"failure": 0, "repair": 0}


@pytest.mark.parametrize("family", ["gamma", "empirical"])
@pytest.mark.parametrize(
    "text",
    [
        "demand_rate = 3 # kept",
        'repair = { distribution = "fixed", value = 1 } # kept\ndemand_rate = 3\n',
        'repair.distribution = "fixed"\ndemand_rate = 3\nrepair.value = 1 # kept\n[costs]\n',
        '[repair]\ndistribution = "empirical"\nsamples = [\n  1,\n]\n\n# kept\n[costs]\n',
        '{"demand_rate": 3, "repair": {"distribution": "fixed", "value": 1}}',
    ],
)
def test_into_any_layout_of_a_plant_file(fit, text, family):
    parse = json.loads if text.startswith("{") else tomllib.loads
    Path("p").write_text(text)
    found = fit("repair", "minutes", column(), "--into", "p", "--distribution", family)
    stored = parse(Path("p").read_text())
    expected = emq.fit_repair(np.array(TIMES) / 60, family).to_dict()
    assert same_table(stored["repair"], expected, 1e-6)
    assert stored | {"repair": 0} == parse(text) | {"repair": 0}
    assert ("kept" in Path("p").read_text()) == ("kept" in text)
    assert "no time_unit" in found["warnings"][0]


def test_into_changes_nothing_when_it_refuses(fit):
    before = Path("plant.toml").read_bytes()
    into = "--into", "plant.toml"
    assert "mix units" in fit("repair", "minutes", column(), *into, "--unit=hours", status=2)
    assert "too little" in fit("repair", "minutes", [(1,)], *into, status=2)
    assert "stlemq init" in fit("repair", "minutes", column(), "--into", "none.toml", status=2)
    assert Path("plant.toml").read_bytes() == before


def test_each_machine_gets_a_file_of_its_own_inside_the_folder(fit):
    names = ["M1", "m1", "../up", "a/b", "a_b", "a\\b", "..", "CON", "旋盤", "x" * 300, "x" * 301]
    rows = [
        (name, 10 * t * t, 10 * t * t + t + i) for i, name in enumerate(names) for t in range(2, 7)
    ]
    before, flags = Path("plant.toml").read_bytes(), ("--by", "machine", "--into", "plant.toml")
    found = fit("stops", "machine,start,end", rows, *flags, "--distribution=exponential")[
        "machines"
    ]
    files = {name: Path(found[name]["file"]) for name in names}
    assert len({str(file).casefold() for file in files.values()}) == len(names)
    assert set(Path().glob("plant-*.toml")) == set(files.values())
    assert [emq.load_plant(files[name]).repair.mean for name in names] == [4 + i for i in range(11)]
    assert Path("plant.toml").read_bytes() == before

    files["M1"].write_text(files["M1"].read_text().replace("setup = 750", "setup = 9"))
    assert "keeps its own" in " ".join(fit("stops", "machine,start,end", rows, *flags)["warnings"])
    assert emq.load_plant(files["M1"]).costs.setup == 9


def test_labels_survive_a_windows_code_page_and_are_drawn(tmp_path):
    rows = [("Пресс", 10 * t * t, 10 * t * t + t) for t in range(2, 7)]
    (tmp_path / "log.csv").write_text(as_csv(["станок,start,end"], rows), "utf-8")
    args = ["fit", "stops", "log.csv", "--by", "станок", "--plot", "fit.png"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-m", "stlemq_model", *args]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment)
    assert list(tomllib.loads(printed.decode())["machines"]) == ["Пресс"]
    assert (tmp_path / "fit-Пресс.png").read_bytes().startswith(b"\x89PNG")
