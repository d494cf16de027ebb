"""Logs of stops: from rows to lives and repairs, in the layouts that factories export."""

import json
import tomllib
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from stop_logs import MACHINES, MONDAY, SHIFTS, Stop, after_working, as_csv, export, same_table

import stlemq_model as emq

# Separate stops over three weeks, some across midnight.
_EDGES = np.cumsum(np.random.default_rng(1).integers([200, 20], [2000, 200], (24, 2)))
STOPS = [[MONDAY + timedelta(minutes=int(m)) for m in pair] for pair in _EDGES.reshape(-1, 2)]
MEAN_REPAIR, MEAN_LIFE = np.diff(_EDGES)[::2].mean() / 60, np.diff(_EDGES)[1::2].mean() / 60


@pytest.fixture
def fit(stlemq):
    def run(content, *flags, status=0):
        Path("log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        result = stlemq("fit", "stops", "log.csv", "--json", *flags, status=status)
        return result.stderr if status else json.loads(result.stdout)

    return run


def assert_is_the_log(found):
    means = found["stops"], found["mean_up_time"], found["mean_repair_time"]
    assert means == pytest.approx((len(STOPS), MEAN_LIFE, MEAN_REPAIR), rel=1e-9)


def minutes(start, end):
    return (end - start) // timedelta(minutes=1)


def serial(moment):
    return (moment - datetime(1899, 12, 30)) / timedelta(days=1)


def summer_time(moment):
    zone = timezone(timedelta(hours=-4 if moment.day > 10 else -5))
    return moment.replace(tzinfo=UTC).astimezone(zone)


def test_known_distributions_are_recovered_from_an_export(fit):
    rows = export(600)
    found = fit(
        as_csv(Stop._fields, rows), "--by=machine", "--planned=kind=Service", "--shifts", SHIFTS
    )
    assert list(found["machines"]) == sorted(MACHINES)
    for name, (shape, scale, median, sigma) in MACHINES.items():
        own = found["machines"][name]
        assert own["stops"] + own["planned_stops"] == 600
        life = dict(distribution="weibull", shape=shape, scale=scale)
        repair = dict(distribution="lognormal", median=median, sigma=sigma)
        assert same_table(own["failure"], life, 0.1)
        assert same_table(own["repair"], repair, 0.1)
        assert not [text for text in own["warnings"] if text.startswith(("Life", "Repair"))]

    frame = pd.DataFrame(rows).query("machine == 'mill'")
    python = emq.fit_stops(frame.start, frame.end, frame.kind == "service", shifts=SHIFTS)
    assert same_table(python.failure.to_dict(), found["machines"]["mill"]["failure"], 1e-7)


@pytest.mark.parametrize(
    "spell",
    [
        *(
            (lambda moment, form=form: f'"{moment:{form}}"')
            for form in (
                *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d/%m/%y %H:%M:%S"),
                *("%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M:%S,000", "%a, %B %d, %Y at %I:%M:%S %p"),
                *(
                    "%Y%m%d%H%M%S",
                    "%d-%b-%y %I.%M.%S.%f %p",
                    "%Y-%m-%d %I:%M%p CET",
                    "%Y年%m月%d日 %H:%M",
                ),
            )
        ),
        lambda moment: summer_time(moment).isoformat(),
        lambda moment: f"{summer_time(moment):%m/%d/%Y %H:%M %z}",
        lambda moment: moment.replace(tzinfo=UTC).timestamp(),
        lambda moment: int(1000 * moment.replace(tzinfo=UTC).timestamp()),
        serial,
    ],
)
def test_every_spelling_of_a_time_gives_the_same_stops(fit, spell):
    assert_is_the_log(fit(as_csv(["Start", "End"], [map(spell, stop) for stop in STOPS])))


@pytest.mark.parametrize(
    ("header", "row", "flags"),
    [
        ("Timestamp,Hour of Day,Downtime Minutes", lambda a, b: (a, a.hour, minutes(a, b)), ""),
        ("Timestamp,Closed,Downtime End Time", lambda a, b: (a, 1, b), ""),
        ("StopStart,DurationSec", lambda a, b: (a, 60 * minutes(a, b)), ""),
        (
            "Complete Timestamp,activity_duration",
            lambda a, b: (b, minutes(a, b)),
            "--duration-unit minutes",
        ),
        ("Downtime Started,Downtime,UOM", lambda a, b: (a, minutes(a, b), "Minutes"), ""),
        ("start,duration", lambda a, b: (a, b - a), ""),
        ("start,duration", lambda a, b: (a, pd.Timedelta(b - a)), ""),
        ("start,duration", lambda a, b: (a, "{}h {}m".format(*divmod(minutes(a, b), 60))), ""),
        ("start,duration (mm:ss)", lambda a, b: (a, f"{minutes(a, b)}:00"), ""),
        ("start,duration\n,min", lambda a, b: (a, minutes(a, b)), ""),
        (
            "date,downtime_start_time,downtime_end_time,downtime_time",
            lambda a, b: (a.date(), a.time(), b.time(), b - a),
            "",
        ),
        ("Day,From,To", lambda a, b: (f"{a:%d/%m/%Y}", f"{a:%I:%M %p}", f"{b:%I:%M %p}"), ""),
        ("Date,Time,Minutes", lambda a, b: (a.date(), f"{a:%H:%M}", minutes(a, b)), ""),
        (
            "Start Date,Start Time,End Date,End Time",
            lambda a, b: (a.date(), a.time(), b.date(), b.time()),
            "",
        ),
        ("Date,Time Down,Time Up", lambda a, b: (a.date(), a.time(), b.time()), ""),
        ("Start Date,Time,Minutes", lambda a, b: (a.date(), a.time(), minutes(a, b)), ""),
        ("Start,Start of malfunctn,Minutes", lambda a, b: (a.date(), a.time(), minutes(a, b)), ""),
        ("start,minutes\n-,-", lambda a, b: (a, minutes(a, b)), ""),
        ("Date,Start,End", lambda a, b: (a.date(), f"{a:%H%M}", f"{b:%H%M}"), ""),
        ("Date,Start,End", lambda a, b: (int(serial(a)), serial(a) % 1, serial(b) % 1), ""),
        ("Start Time,Stop Time", lambda a, b: (a, b), ""),
        ("Stop Time,Restart Time,Shift Start", lambda a, b: (a, b, a.date()), ""),
        (",start (min),end (min)", lambda a, b: (0, minutes(MONDAY, a), minutes(MONDAY, b)), ""),
        ("何日,a,b", lambda a, b: (a.date(), a.time(), b.time()), "--date 何日 --start a --end b"),
        ("start,end,span", lambda a, b: (a, a, b - a), "--duration span"),
    ],
)
def test_every_layout_gives_the_same_stops(fit, header, row, flags):
    assert_is_the_log(fit(as_csv([header], [row(*stop) for stop in STOPS]), *flags.split()))


@pytest.mark.parametrize(
    ("delimiter", "encoding"), [(";", "cp1252"), ("\t", "utf-16"), ("|", "utf-8-sig")]
)
def test_an_export_with_a_title_a_total_and_decimal_commas(fit, delimiter, encoding):
    rows = [("Säge", a, f"{minutes(a, b)},0") for a, b in STOPS[::-1]]
    header = ("Maschine", "Beginn", "Dauer [min]")
    rows = [("Exported", MONDAY), (), header, *rows[:5], header, *rows[5:], ("Total", "", "9,5")]
    found = fit(as_csv(["Downtime"], rows, delimiter).replace("\n", "\r\n").encode(encoding))
    assert_is_the_log(found)
    assert "Used 24 of 26 rows; left out 1 repeating the header, 1 with totals." in found["notes"]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (["Start", "End"], lambda a, b: [a, b]),
        (["Start", "Downtime"], lambda a, b: [a, b - a]),
        (["Start", "Downtime"], lambda a, b: [a, (MONDAY + (b - a)).time()]),
        (["Date", "Start", "End"], lambda a, b: [a.date(), a.time(), b.time()]),
    ],
)
def test_a_workbooks_date_cells(fit, header, row):
    book = openpyxl.Workbook()
    book.active.append(["Machine", "Downtime"])
    book.active.append(["M1", 5])
    sheet = book.create_sheet("Stops")
    for cells in [header, *(row(*stop) for stop in STOPS)]:
        sheet.append(cells)
    book.save("book.xlsx")
    assert_is_the_log(fit(Path("book.xlsx").read_bytes()))


def test_day_and_month_are_settled_by_any_row_or_else_asked_for(fit):
    rows = [(f"0{day}/03/2024 08:00", day, "A") for day in (1, 2, 4, 7)]
    header = "start", "minutes", "line"
    assert "--dates dmy or --dates mdy" in fit(as_csv(header, rows), status=2)
    day_first = fit(as_csv(header, rows), "--dates", "dmy")["mean_up_time"]
    assert day_first == pytest.approx((6 * 24 - 7 / 60) / 3)
    assert fit(as_csv(header, rows), "--dates", "mdy")["mean_up_time"] > 24 * 60
    rows.append(("13/03/2024 08:00", 1, "B"))
    assert fit(as_csv(header, rows), "--where", "line=a")["mean_up_time"] == day_first
    rows.append(("03/14/2024 08:00", 1, "B"))
    assert "has the day first, but '03/14/2024' the month" in fit(as_csv(header, rows), status=2)

    year_first = as_csv(["start", "end"], [[f"{t:%y-%m-%d %H:%M}" for t in stop] for stop in STOPS])
    assert "--dates ymd" in fit(year_first, status=2)
    assert_is_the_log(fit(year_first, "--dates", "ymd"))


def test_bad_rows_are_all_listed_and_can_be_skipped(fit):
    late = "2024-06-01 10:00"
    bad = [
        (late, ""),
        (late, "2024-06-01 09:00"),
        ("2024-02-30 10:00", late),
        ("March 5 10:00", late),
    ]
    bad += [("10:00", "11:00"), (f"{late}Z", f"{late}Z"), (late, late, "surplus")]
    text = as_csv(["start", "end"], STOPS + bad)
    message, rows = fit(text, status=2), list(range(26, 26 + len(bad)))
    assert all(f"row {number}" in message for number in rows)
    assert "--skip-bad-rows" in message
    found = fit(text, "--skip-bad-rows")
    assert_is_the_log(found)
    assert found["skipped_rows"] == rows


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("start,duration\n2024-01-01 10:00,5\n", "", "--duration-unit"),
        ("start,end\n10:00,11:00\n", "", "--date"),
        ("Timestamp,Run time (h)\n2024-01-01 10:00,5\n", "", "'Timestamp', 'Run time (h)'"),
        ("Run start,Run end\n2024-01-01 10:00,2024-01-01 11:00\n", "", "two of a start"),
        ("start,end\n1,2\n4,5\n", "", "too little data"),
        ("start,end\n1,2\n", "--by machin", "has no column 'machin'"),
        ("start,end,type\n1,2,jam\n", "--where type=gem", "'type' has 'jam'"),
        ("start,end\n1,2\n", "--shifts 6-22", "needs dates"),
        ("start,end\n1,2\n", "--shifts Mon-Fry", "must be days and hours"),
        ("start,end\n1,2\n", "--entry age", "belongs to 'fit failure'"),
    ],
)
def test_what_cannot_be_known_is_asked_for(fit, text, flags, message):
    assert message in fit(text, *flags.split(), status=2)


def test_unsplit_machines_unmarked_services_and_a_differing_duration_are_pointed_out(fit):
    rows = [(a, b, 5, f"M{i % 2}", "Planned" if i else "Jam") for i, (a, b) in enumerate(STOPS)]
    warnings = " ".join(fit(as_csv(["start,end,minutes,Machine,Type"], rows))["warnings"])
    for hint in ("--by 'Machine'", "--planned 'Type=Planned'", "--duration 'minutes'"):
        assert hint in warnings


def test_a_mistyped_end_that_swallows_other_stops_is_pointed_out():
    start, end = map(list, zip(*STOPS, strict=True))
    end[3] = end[10]
    assert "One row lasts through 7 others" in " ".join(emq.fit_stops(start, end).warnings)


def test_conditions_and_a_machine_with_too_few_stops(fit, stlemq):
    rows = [(*stop, "A", f"{3 + i % 2}.0") for i, stop in enumerate(STOPS)]
    rows += [(MONDAY, MONDAY + timedelta(days=9), *rest) for rest in (("A", "2.0"), ("B", "3.0"))]
    flags = "--where", "status=3", "--where", "status=4", "--by", "asset"
    found = fit(as_csv(["start,end,asset,status"], rows), *flags)["machines"]
    assert_is_the_log(found["A"])
    assert (found["B"]["stops"], found["B"]["failure"]) == (1, None)
    assert "too little data" in found["B"]["warnings"][0]
    printed = tomllib.loads(stlemq("fit", "stops", "log.csv", *flags).stdout)
    assert same_table(printed["machines"]["A"]["repair"], found["A"]["repair"], 1e-6)


def test_merging_and_planned_stops_by_hand():
    rows = [
        *[(0, 1, 0), (1, 2, 0)],  # these touch
        *[(10, 16, 0), (11, 12, 0), (15, 17, 0)],  # one inside, and one overlapping
        (18, 18, 0),  # no length
        (20, 25, 1),
        *[(30, 31, 0), (30.5, 40, 1)],  # a failure, and then a service
        *[(44, 50, 1), (49, 52, 0)],  # a fault found during a service
        (60, 64, 0),
    ]
    found = emq.fit_stops(*zip(*rows[::-1], strict=True))
    assert found.failure.sample.durations.tolist() == [8, 3, 5, 4, 8]
    assert found.failure.sample.failed.tolist() == [True, False, True, False, True]
    assert found.repair.sample.durations.tolist() == [2, 7, 1, 3, 4]
    assert (found.stops, found.planned_stops, found.mean_up_time) == (5, 1, 28 / 3)
    assert found.availability == pytest.approx(28 / 3 / (28 / 3 + 17 / 5))
    assert "Left out 1 stop of no length." in found.notes


@pytest.mark.parametrize(
    ("shifts", "hours_a_week"),
    [
        (SHIFTS, 80),
        ("Sun-Thu 22:00-06:00", 40),
        ("Mon,Wed 6:00-12:00, 12:30-14:00, Sat 8-12", 19),
        (["Mon-Fri", "Friday 20:00-02:00"], 122),
        ("06:00-24:00", 126),
    ],
)
def test_a_week_holds_its_shifts(shifts, hours_a_week):
    starts = [MONDAY + timedelta(weeks=week, hours=100 + i) for i, week in enumerate((0, 1, 3, 6))]
    found = emq.fit_stops(starts, [start + timedelta(hours=1) for start in starts], shifts=shifts)
    assert found.failure.sample.durations == pytest.approx(hours_a_week * np.array([1, 2, 3]))


def test_shifts_are_on_the_logs_own_clock():
    starts, lives = [MONDAY], [3, 20, 70, 11]
    for life in lives:
        starts.append(after_working(starts[-1] + timedelta(hours=1), life))
    zoned = pd.Series(starts).dt.tz_localize("Asia/Tokyo")
    found = emq.fit_stops(zoned, zoned + pd.Timedelta(hours=1), unit="days", shifts=SHIFTS)
    assert found.failure.sample.durations * 24 == pytest.approx(lives, abs=1e-3)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (([1, 5], [2, 4]), r"end\[1\] = 4: is before its start"),
        (([1, 5], [2]), "end has 1 entries"),
        (([1], [MONDAY]), "start holds numbers, but end holds datetimes"),
        (([MONDAY, pd.NaT], [MONDAY, MONDAY]), r"start\[1\] = NaT"),
        ((pd.Series([MONDAY, None]), [MONDAY, MONDAY]), r"start\[1\] = NaT"),
        (([1, 5], [2, 6], ["yes", "no"]), r"planned\[0\]"),
        (([1, 5], [2, 6], None, "hour"), "did you mean 'hours'"),
        (([], []), "too little data"),
    ],
)
def test_unusable_stops_are_named(args, message):
    with pytest.raises(emq.InputError, match=message):
        emq.fit_stops(*args)
