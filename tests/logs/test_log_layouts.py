"""One log in layouts that are easily misread: each gives the same means, or says why not."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stlemq_model as emq

# Separate stops, some across midnight. The last takes over two days.
_EDGES = np.cumsum(np.random.default_rng(1).integers([200, 20], [2000, 200], (24, 2)))
_EDGES[-1] += 2 * 1440
STOPS = [
    [datetime(2024, 3, 4) + timedelta(minutes=int(m)) for m in pair]
    for pair in _EDGES.reshape(-1, 2)
]
REPAIRS, LIVES = np.diff(_EDGES)[::2], np.diff(_EDGES)[1::2]  # minutes
ISO = "{a:%Y-%m-%d %H:%M},{b:%Y-%m-%d %H:%M}"


@pytest.fixture
def fit(stlemq):
    """In `row`, a and b are the start and end, and the stop takes n minutes, or h hours and m."""

    def run(header, row, *flags, kind="stops", footer="", status=0):
        lines = [
            row.format(a=a, b=b, n=n, h=n // 60, m=n % 60)
            for (a, b), n in zip(STOPS, REPAIRS, strict=True)
        ]
        Path("log.csv").write_text("\n".join([header, *lines, footer]), encoding="utf-8")
        result = stlemq("fit", kind, "log.csv", "--json", "--unit=minutes", *flags, status=status)
        return result.stderr if status else json.loads(result.stdout)

    return run


def assert_is_the_log(found):
    means = found["stops"], found["mean_up_time"], found["mean_repair_time"]
    assert means == pytest.approx((len(STOPS), LIVES.mean(), REPAIRS.mean()), rel=1e-9)


@pytest.mark.parametrize(
    "form",
    [
        "%d%b%Y:%H:%M:%S",
        "%a %b %d %H:%M:%S CET %Y",
        "%I:%M %p %m/%d/%Y",
        "%Y%m%d %H:%M",
        "%d.%m.%Y %H:%M Uhr",
        "%d/%m/%Y %Hh%M",
        "%d/%m/%Y %H%M",
        "%Y-%m-%d-%H.%M.%S.000000",
        "%Y-%m-%d_%H-%M-%S",
        "%Y-%m-%dT%H:%M:%S+01:00[Europe/Paris]",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Time)",
    ],
)
def test_spellings_of_a_moment(fit, form):
    assert_is_the_log(fit("Start,End", f"{{a:{form}}},{{b:{form}}}"))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Stop time,Start time", ISO),
        ("Failure time,Repair time", ISO),
        ("EventStartUTC,EventEndUTC", ISO),
        ("Start Date,Start Time,Stop Date,Stop Time", "{a:%d/%m/%Y,%H:%M},{b:%d/%m/%Y,%H:%M}"),
        ("Date down,Time down,Date up,Time up", "{a:%d/%m/%Y,%H:%M},{b:%d/%m/%Y,%H:%M}"),
        ("Start Date,Start Time,End Date,End Time", "{a:%Y%m%d,%H%M%S},{b:%Y%m%d,%H%M%S}"),
        ("Date,Start,End,Duration (min)", "{a:%d/%m/%Y,%H:%M},{b:%H:%M},{n}"),
        ("Date,Start,End,Duration", "{a:%d/%m/%Y,%H.%M},{b:%H.%M},{n}"),
        ("Date,Start,Minutes", "{a:%d/%m/%Y,1899-12-30 %H:%M},{n}"),
        ("Date,Time,AM/PM,Minutes", "{a:%d/%m/%Y,%I:%M,%p},{n}"),
        ("Date,Hour,DOWNTIMEMINS", "{a:%d/%m/%Y,%H:%M},{n}"),
        ("Start,Duration (h.mm)", "{a},{h}.{m:02}"),
        ("Start,Duration (hhmm)", "{a},{h}{m:02}"),
        ("Start,Duration", "{a},{h}h{m:02}"),
    ],
)
def test_layouts_need_no_flag(fit, header, row):
    assert_is_the_log(fit(header, row))


def test_the_unit_of_bare_numbers_leaves_clocks_alone(fit):
    assert_is_the_log(fit("Start,Duration", "{a},{h}:{m:02}", "--duration-unit=minutes"))


def test_a_short_year_before_a_named_month_is_asked_about(fit):
    row = "{a:%y-%b-%d %H:%M},{b:%y-%b-%d %H:%M}"
    assert "--dates ymd" in fit("Start,End", row, status=2)
    assert_is_the_log(fit("Start,End", row, "--dates=ymd"))


@pytest.mark.parametrize(
    "row", ["2024-04-20 10:00,9999-12-31 00:00", "1970-01-01 00:00,2024-03-01 00:00"]
)
def test_a_placeholder_date_is_a_bad_row(fit, row):
    assert "placeholder" in fit("Start,End", ISO, footer=row, status=2)
    assert_is_the_log(fit("Start,End", ISO, "--skip-bad-rows", footer=row))


@pytest.mark.parametrize(
    ("header", "row", "footer", "warning"),
    [
        ("Start,End", ISO, "2042-03-20 10:00,2042-03-20 11:00", "mistyped date"),
        ("Date,Start,End", "{a:%d/%m/%Y,%I:%M},{b:%I:%M}", "", "12-hour clock"),
        ("Shift date,Start,Minutes", "{a:%d/%m/%Y,%H:%M},{n}", "", "night shift"),
        ("Failure time,Repair start,Repair end", "{a},{a},{b}", "", "--start 'Failure time'"),
    ],
)
def test_doubtful_readings_come_with_a_warning(fit, header, row, footer, warning):
    assert warning in " ".join(fit(header, row, footer=footer)["warnings"])


@pytest.mark.parametrize(
    "footer", [f"Totals,,{REPAIRS.sum()}\nAvg,,3\nMax,,9\nMin,,2\nCount,,24", "Total stops,,24"]
)
def test_a_footer_of_statistics_is_left_out(fit, footer):
    log = "Operator,Start,Downtime (min)", "Max,{a},{n}"
    assert_is_the_log(fit(*log, footer=footer))
    assert fit(*log, kind="repair", footer=footer)["data_mean"] == pytest.approx(REPAIRS.mean())


def test_a_total_that_spans_the_log_is_no_stop(fit):
    footer = f"Total,{STOPS[0][0]},{STOPS[-1][1]}"
    assert_is_the_log(fit("Machine,Start,End", f"M,{ISO}", footer=footer))


def test_a_duration_that_is_passed_over_is_named(fit):
    found = fit("Duration,Downtime", "1,{n}", kind="repair")
    assert found["data_mean"] == pytest.approx(REPAIRS.mean())
    assert "and not 'Duration'" in " ".join(found["warnings"])


@pytest.mark.parametrize(
    "form",
    [
        lambda minutes: pd.to_timedelta(minutes, "min"),
        lambda minutes: list(pd.to_timedelta(minutes, "min")),
        lambda minutes: pd.Series(minutes, dtype=object),
    ],
)
def test_fit_stops_takes_timedeltas_and_boxed_numbers(form):
    found = emq.fit_stops(form(_EDGES[::2]), form(_EDGES[1::2]), unit="minutes")
    assert_is_the_log(found.to_dict())


def test_a_log_that_spans_decades_has_no_placeholder(stlemq):
    rows = [f"{year}-03-01 08:00,{year}-03-01 08:{10 + year % 40}" for year in range(1960, 2140)]
    Path("long.csv").write_text("\n".join(["Start,End", *rows]))
    assert json.loads(stlemq("fit", "stops", "long.csv", "--json").stdout)["stops"] == len(rows)


@pytest.mark.parametrize(("total", "mean"), [("Totale", "Media"), ("Yhteensa", "Keskiarvo")])
def test_a_sum_and_a_mean_in_another_language_are_no_repairs(stlemq, total, mean):
    rows = [f"stop {i},{minutes}" for i, minutes in enumerate(REPAIRS)]
    footer = [f"{total},{REPAIRS.sum()}", f"{mean},{REPAIRS.mean():.1f}"]
    Path("log.csv").write_text("\n".join(["Stop,Duration", *rows, *footer]))
    result = stlemq("fit", "repair", "log.csv", "--distribution", "exponential", "--json")
    assert json.loads(result.stdout)["repair"]["mean"] == pytest.approx(REPAIRS.mean())
    assert "left out rows 26, 27" in result.stderr
