"""Logs of states, alarms and failure dates, and the checks that keep a misreading from silence."""

import json
import tomllib
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, to_excel
from stop_logs import MONDAY, as_csv

import stlemq_model as emq

MINUTE = timedelta(minutes=1)
# Separate stops on a grid of 10 minutes, some across midnight.
_EDGES = 10 * np.cumsum(np.random.default_rng(2).integers([20, 2], [90, 20], (20, 2)))
STOPS = [[MONDAY + int(m) * MINUTE for m in pair] for pair in _EDGES.reshape(-1, 2)]
REPAIRS, LIVES = np.diff(_EDGES)[::2], np.diff(_EDGES)[1::2]  # minutes
TIMED = [(a, b, n) for (a, b), n in zip(STOPS, REPAIRS.tolist(), strict=True)]
CHANGES = [row for a, b in STOPS for row in ((a, "Fault"), (b, "Running"))]


@pytest.fixture
def fit(stlemq):
    """Fits rows or a workbook, in minutes, and gives the JSON or else the refusal."""

    def run(header, rows, flags="", kind="stops", status=0):
        if isinstance(rows, openpyxl.Workbook):
            rows.save("log")
        else:
            Path("log").write_text(as_csv([header], rows), "utf-8")
        usual = "--json", "--unit=minutes", "--distribution=exponential"
        result = stlemq("fit", kind, "log", *usual, *flags.split(), status=status)
        return result.stderr if status else json.loads(result.stdout)

    return run


def assert_is_the_log(found, lives=LIVES, repairs=REPAIRS):
    means = found["stops"], found["mean_up_time"], found["mean_repair_time"]
    assert means == pytest.approx((len(repairs), np.mean(lives), np.mean(repairs)), rel=1e-9)


def doubts(found):
    """The warnings about the reading, without those about the fits."""
    return " ".join(text for text in found["warnings"] if not text.startswith(("Life", "Repair")))


def workbook(header, rows):
    book = openpyxl.Workbook()
    for row in [header, *rows]:
        book.active.append(list(row))
    return book


@pytest.mark.parametrize(
    ("flags", "chosen"),
    [
        ("Type!=a", lambda kind, n: kind != "a"),
        ("type<>A --where Type≠b", lambda kind, n: kind == "<5"),
        ("Type==a --where Type=<5", lambda kind, n: kind != "b"),
        ("Minutes>=100", lambda kind, n: n >= 100),
        (
            "Minutes>50 --where Minutes<=150.5 --where Type!=b",
            lambda k, n: 50 < n < 151 and k != "b",
        ),
        ("Over>1h=True", lambda kind, n: n > 60),
    ],
)
def test_conditions_choose_the_rows_that_they_say(fit, flags, chosen):
    rows = [(("a", "b", "<5")[i % 3], n, n > 60) for i, n in enumerate(REPAIRS)]
    found = fit("Type,Minutes,Over>1h", rows, f"--where {flags}", "repair")
    assert found["data_mean"] == pytest.approx(np.mean([n for k, n, _ in rows if chosen(k, n)]))


@pytest.mark.parametrize(
    "condition",
    ["Type~=a", "!Type=a", "Type=!a", "Type!==a", "Minutes=>10", "Minutes=<10", "Type>a", "Type>1",
     "Minutes>1,000", "Type^=a", "Type"],
)  # fmt: skip
def test_other_comparisons_are_refused(fit, condition):
    rows = [(a, n, "ab"[i % 2]) for i, (a, _, n) in enumerate(TIMED)]
    assert condition in fit("Start,Minutes,Type", rows, f"--planned {condition}", status=2)


def test_a_row_that_cannot_be_compared_is_bad(fit):
    rows = [*TIMED[:-1], (*STOPS[-1], "")]
    assert "row 21, column 'Minutes'" in fit(
        "Start,End,Minutes", rows, "--where Minutes>1", status=2
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time_on,time_off,duration", lambda a, b, n: (a, b, b - a)),
        ("time_off,time_on,duration", lambda a, b, n: (a, b, b - a)),
        ("Raised,Timestamp,Seconds", lambda a, b, n: (a, b, 60 * n)),
        ("Date,Time on,Time off,Minutes", lambda a, b, n: (a.date(), a.time(), b.time(), n)),
        ("Start,End,Duration", lambda a, b, n: (b, a, n)),
        ("time_on,time_off,minutes", lambda a, b, n: (to_excel(a), to_excel(b), n)),
        ("Date,Came,Went,Minutes", lambda a, b, n: (a.date(), a.time(), b.time(), n)),
        ("Restored,Timestamp,Other,Minutes", lambda a, b, n: (b, a, a - 99 * MINUTE, n)),
    ],
)
def test_the_duration_shows_which_time_is_the_start(fit, header, row):
    assert_is_the_log(fit(header, [row(*stop) for stop in TIMED]))


def test_named_columns_are_kept_but_doubted(fit):
    found = fit("time_on,time_off,minutes", TIMED, "--start time_off")
    assert "--start 'time_on' --end 'time_off'" in doubts(found)
    rows = [(a, a + 9 * MINUTE, b, n) for a, b, n in TIMED]
    assert "--start 'Called' --end 'End'" in doubts(fit("Called,Start,End,Duration", rows))


@pytest.mark.parametrize("missing", ["", "NULL"])
@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("Start,End,Minutes", ""),
        ("Start,End,Duration", ""),
        ("Start,End,Minutes", "--duration Minutes"),
        ("Timestamp,Gone,Minutes", ""),
        ("Came,End,Minutes", "--end End --duration Minutes"),
    ],
)
@pytest.mark.parametrize("clocks", [False, True])
def test_any_two_of_a_rows_three_times_are_enough(fit, header, flags, missing, clocks):
    rows = [[a.time(), b.time(), n] if clocks else [a, b, n] for a, b, n in TIMED]
    if clocks and header.startswith("Came"):
        header, flags = "Start,End,Minutes", "--start Start --end End"
    overnight = next(i for i, (a, b) in enumerate(STOPS) if a.day != b.day)
    rows[overnight][0] = rows[overnight - 1][1] = rows[overnight - 2][2] = missing
    if clocks:
        header, rows = (
            f"{header},Day",
            [[*row, a.date()] for row, (a, _) in zip(rows, STOPS, strict=True)],
        )
    assert_is_the_log(fit(header, rows, flags))
    rows[overnight][2] = missing
    assert "1 of 20 rows cannot be read" in fit(header, rows, flags, status=2)


def test_a_duration_of_something_else_completes_no_row(fit):
    rows = [(a, b if i else "", n / 2) for i, (a, b, n) in enumerate(TIMED)]
    assert "row 2, column 'End': is empty" in fit("Start,End,Repair minutes", rows, status=2)


def test_a_duration_that_is_finer_than_the_clock_gives_the_length(fit):
    seconds = np.where(np.arange(20) % 4, 17 + np.arange(20), 60 * REPAIRS + 12)
    starts = [a + timedelta(seconds=35) for a, _ in STOPS]
    rows = [
        (f"{a:%F %R}", f"{a + timedelta(seconds=n):%F %R}", n)
        for a, n in zip(starts, seconds.tolist(), strict=True)
    ]
    found = fit("Start,End,Duration (s)", rows)
    assert (found["stops"], 60 * found["mean_repair_time"]) == (20, pytest.approx(seconds.mean()))
    for digits in (1, 2, 3):  # these are only rounded
        assert_is_the_log(
            fit("Start,End,Hours", [(a, b, round(n / 60, digits)) for a, b, n in TIMED])
        )


@pytest.mark.parametrize(
    ("heading", "stop", "other"),
    [("Status", "Stop", "Meldung"), ("Alarm level", "3", "1"), ("Art", "Fehler", "Warnung")],
)
def test_rows_that_may_be_no_stops_are_shown(fit, heading, stop, other):
    rows = [(*row, stop) for row in TIMED]
    rows += [(b - 9 * MINUTE, b + MINUTE, 10, other) for _, b in STOPS[:7]]
    for kind in ("stops", "repair"):
        found = fit(f"Start,End,Minutes,{heading}", rows, kind=kind)
        assert f"{stop!r} (20), {other!r} (7). If only some are, choose them with --w" in doubts(
            found
        )
    for flag in ("--where", "--down"):
        condition = f"{flag} {heading.replace(' ', '_')}={stop}"
        found = fit(f"Start,End,Minutes,{heading}", rows, condition)
        assert_is_the_log(found)
        assert not doubts(found)


def test_kinds_of_failure_are_shown_without_a_warning(fit):
    found = fit(
        "Start,End,Type", [(*stop, ("jam", "motor")[i % 2]) for i, stop in enumerate(STOPS)]
    )
    assert "Rows taken for failures by 'Type': 'jam' (10), 'motor' (10)." in found["notes"]
    assert not doubts(found)


@pytest.mark.parametrize("sort", [False, True])
def test_a_column_that_tells_overlapping_rows_apart_is_named(fit, sort):
    shifted = [(i, a + i * MINUTE, b + i * MINUTE) for i in (1, 2, 3) for a, b in STOPS]
    rows = [(n, "ABCD"[n % 4], *row) for n, row in enumerate(shifted)]
    rows = sorted(rows, key=lambda row: row[3]) if sort else rows
    assert "--by 'Anlage'" in doubts(fit("No,Crew,Anlage,Start,End", rows))
    found = fit("No,Crew,Anlage,Start,End", rows, "--by Anlage")
    for own in found["machines"].values():
        assert_is_the_log(own)
    assert "overlap" not in doubts(found)


def sampled():
    times = [MONDAY + 10 * i * MINUTE for i in range(_EDGES[-1] // 10 + 3)]
    return [(t, "Fault" if any(a <= t < b for a, b in STOPS) else "Running") for t in times]


@pytest.mark.parametrize(
    ("header", "rows", "flags"),
    [
        ("Time,State", CHANGES, "--down State=Fault"),
        ("Time,State", CHANGES[::-1], "--down State!=running"),
        ("Time,State", sampled(), "--down State=Fault"),
        ("Time,State", [(to_excel(t), state) for t, state in CHANGES], "--down State=Fault"),
        ("Date,Time,State", [(t.date(), t.time(), s) for t, s in CHANGES], "--down State=Fault"),
        (
            "ts,code",
            [(t.replace(tzinfo=UTC).timestamp(), len(s)) for t, s in CHANGES],
            "--down code<6",
        ),
        (
            "t,Downtime",
            [(t, int(s == "Fault")) for t, s in sampled()],
            "--down Downtime=1 --time t",
        ),
        # The newest row first, and a state of no length before each fault.
        (
            "Time,State",
            [(t, x) for t, s in CHANGES for x in ("Running", s)][::-1],
            "--down State=Fault",
        ),
    ],
)
def test_a_state_lasts_until_the_next_row(fit, header, rows, flags):
    assert_is_the_log(fit(header, rows, flags))


def test_states_without_the_flag_or_its_value_are_asked_about(fit):
    assert "--down" in fit("Time,State", CHANGES, status=2)
    assert "has 'Fault', 'Running'" in fit("Time,State", CHANGES, "--down State=Error", status=2)
    assert "needs --down" in fit("Time,State", CHANGES, "--time Time", status=2)


def test_an_unfinished_stop_and_a_gap_in_the_samples_are_pointed_out(fit):
    last = [(STOPS[-1][1] + minutes * MINUTE, "Fault") for minutes in (900, 910)]
    found = fit("Time,State", sampled() + last, "--down State=Fault")
    assert_is_the_log(found)
    assert "The log ends during the stop" in doubts(found)
    assert "in gaps" in doubts(found)


@pytest.mark.parametrize(("rows", "delay"), [(CHANGES, MINUTE), (sampled(), 0 * MINUTE)])
def test_each_machine_has_its_own_next_row(fit, rows, delay):
    both = sorted((t + i * delay, f"WT{i}", state) for i in (1, 2) for t, state in rows)
    assert "--by 'Turbine'" in doubts(fit("Time,Turbine,State", both, "--down State=Fault"))
    found = fit("Time,Turbine,State", both, "--down State=Fault --by Turbine")
    assert_is_the_log(found["machines"]["WT2"])


def intervals():
    """Every state, with an hour of idle time in each life."""
    rows = []
    for (a, b), (next_a, _) in pairwise(STOPS):
        edges = a, b, b + 30 * MINUTE, b + 90 * MINUTE, next_a
        rows += zip(edges, edges[1:], ("down", "production", "idle", "production"), strict=False)
    return [*rows, (*STOPS[-1], "down")]


def test_idle_time_is_no_part_of_a_life(fit):
    flags, rows = "--down type=down --idle type=idle", intervals()
    open_row = STOPS[-1][1], "", "production"
    assert_is_the_log(fit("start,end,type", [*rows, open_row], flags), LIVES - 60)
    changes = [(a, state) for a, _, state in [*rows, open_row]]
    assert_is_the_log(fit("time,type", changes, flags), LIVES - 60)
    stops_and_idle = [row for row in rows if row[2] != "production"] * 2
    assert_is_the_log(fit("start,end,type", stops_and_idle, "--idle type=idle"), LIVES - 60)
    assert "--idle 'type=idle'" in doubts(fit("start,end,type", rows, "--down type=down"))
    assert "--down 'type=down'" in fit("start,end,type", rows, status=2)
    no_idle = [row for row in rows if row[2] != "idle"]
    assert "No row covers" in doubts(fit("start,end,type", no_idle, "--down type=down"))


def test_idle_time_within_shifts_and_stops_against_a_count_of_minutes(fit):
    idle = [(MONDAY + m * MINUTE, MONDAY + (m + 77) * MINUTE) for m in range(0, _EDGES[-1], 333)]
    rows = [(*stop, "jam") for stop in STOPS] + [(*pause, "idle") for pause in idle]
    minutes = np.arange(_EDGES[1], _EDGES[-2])
    is_up = np.searchsorted(_EDGES, minutes, "right") % 2 == 0
    worked = (is_up & (minutes % 333 >= 77) & (minutes % 1440 >= 120)).sum()
    found = fit("start,end,type", rows, "--idle type=idle --shifts 02:00-24:00")
    assert found["mean_up_time"] == pytest.approx(worked / 19)


def test_counts_of_seconds_go_together(fit):
    rows = [
        (f"{a:%F %H}:00+00:00", *(t.replace(tzinfo=UTC).timestamp() for t in (a, b)), 60_000 * n)
        for a, b, n in TIMED
    ]
    assert_is_the_log(fit("interval_start,start,end,elapsed", rows))


def test_failure_dates_give_the_times_between_them(fit, stlemq):
    gaps = np.diff(_EDGES[::2])
    rows = [(a, machine, "part") for machine in (1, 2) for a, _ in [*STOPS, STOPS[3]][::machine]]
    header = "datetime,machineID,failure"
    assert "--time" in fit(header, rows, kind="failure", status=2)
    assert "--by 'machineID'" in doubts(fit(header, rows, "--time datetime", "failure"))
    found = fit(header, [*rows, (MONDAY, 3, "part")], "--time datetime --by machineID", "failure")
    assert found["machines"]["1"]["data_mean"] == pytest.approx(gaps.mean())
    assert found["machines"]["3"]["failure"] is None
    clocks = [(f"{a:%d.%m.%Y}", a.time(), i == 5) for i, (a, _) in enumerate(STOPS)]
    found = fit("Tag,Uhr,PM", clocks, "--time Uhr --dates dmy --planned PM=True", "failure")
    assert found["failure"]["mean"] == pytest.approx(gaps.sum() / 18, rel=1e-6)


def test_repairs_by_machine(fit, stlemq):
    rows = [(f"M{i % 2}", n) for i, n in enumerate(REPAIRS)]
    found = fit("Machine,Minutes", [*rows, ("", REPAIRS.sum())], "--by Machine", "repair")
    assert found["machines"]["M1"]["data_mean"] == pytest.approx(REPAIRS[1::2].mean())
    command = "fit", "repair", "log", "--by=Machine", "--distribution=observed"
    assert list(tomllib.loads(stlemq(*command).stdout)["machines"]) == ["M0", "M1"]
    stlemq(*command, "--into=plant.toml")
    repair = emq.load_plant("plant-M0.toml").repair
    mean = np.average(repair.samples, weights=repair.weights)
    assert mean == pytest.approx(REPAIRS[::2].mean() / 1440, rel=1e-5)


def test_a_wrong_column_gives_one_line(fit):
    rows = [(a, b, f"note {i}" * (i % 5 > 0)) for i, (a, b) in enumerate(STOPS)]
    assert fit("Start,End,Note", rows, "--end Note", status=2).count("column 'Note'") == 1
    message = fit("Start,End,Note", [*rows, (*STOPS[0], STOPS[0][1])], "--end Note", status=2)
    assert message.count("is not a date") == 1
    assert "likewise rows 4-6, 8-11" in message


@pytest.mark.parametrize(
    "form",
    [
        "%G-W%V-%uT%H:%M",
        "%GW%V%uT%H%M%S",
        "%Y%m%dT%H%M%S+0100",
        "%Y%m%d%H%M%S-0500",
        "%FT%H%M+01",
        "%F %T +0530",
        "%d/%m/%Y %H:%M-0330",
        "%F %T.000+0100",
        "%d.%m.%Y %H.%M +0100",
        "%F %R IST",
    ],
)
def test_more_spellings_of_a_time(fit, form):
    rows = [[f"{t:{form}}" for t in stop] for stop in STOPS]
    assert_is_the_log(fit("Start,End", rows, "--dates dmy"))


def test_iso_durations_and_what_only_looks_like_a_date(fit):
    rows = [("P1D",), ("P1W",), ("PT0.5H",), ("P0Y0M1DT2H3M",), ("PT90S",)]
    found = fit("Duration", rows, kind="repair")
    assert 5 * found["data_mean"] == pytest.approx(1440 + 10_080 + 30 + 1563 + 1.5)
    assert "'P1M'" in fit("Duration", [*rows, ("P1M",)], kind="repair", status=2)
    assert "not a date" in fit("Start,Minutes", [("2024-Q1-3 10:00", 5)], status=2)


@pytest.mark.parametrize(
    ("winter", "summer", "is_settled"),
    [
        (("GMT", 0), ("IST", 1), True),
        (("IST", 2), ("IDT", 3), True),
        (("CST", -6), ("CDT", -5), True),
        (("UTC", 0), ("IST", 5.5), False),
        (("CST", 8), ("+0000", 0), False),
        (("IST", 5.5), ("GMT", 0), False),
    ],
)
def test_an_ambiguous_zone_is_settled_by_the_log_or_refused(fit, winter, summer, is_settled):
    def local(time):
        time = time.replace(tzinfo=UTC) + timedelta(days=87)
        name, hours = winter if time.month < 4 else summer
        return f"{time.astimezone(timezone(timedelta(hours=hours))):%F %R} {name}"

    rows = [[local(t) for t in stop] for stop in STOPS]
    if is_settled:
        assert_is_the_log(fit("Start,End", rows))
        assert_is_the_log(emq.fit_stops(*zip(*rows, strict=True), unit="minutes").to_dict())
    else:
        assert "offset from UTC" in fit("Start,End", rows, status=2)


def test_a_merged_label_holds_for_all_its_rows_and_a_merged_length_for_none(fit):
    book = workbook(["Minutes", "Line"], [(n, "AB"[i // 10]) for i, n in enumerate(REPAIRS)])
    book.active.merge_cells("B2:B11")
    book.active.merge_cells("B12:B21")
    found = fit(None, book, "--where Line=B", "repair")
    assert found["data_mean"] == pytest.approx(REPAIRS[10:].mean())
    book.active["C3"] = "second cause"
    book.active.merge_cells("A2:A3")
    assert "row 3, column 'Minutes': is merged" in fit(None, book, kind="repair", status=2)


def test_hidden_sheets_come_last_and_hidden_rows_are_pointed_out(fit):
    book = workbook(["Start", "End"], STOPS[:9])
    book.active.sheet_state, visible = "hidden", book.create_sheet("Stops")
    book.active = visible
    assert "which is hidden" in doubts(fit(None, book))
    for row in [("Start", "End"), *STOPS]:
        visible.append(row)
    for number in (4, 5, 40):
        visible.row_dimensions[number].hidden = True
    found = fit(None, book)
    assert_is_the_log(found)
    assert "hidden rows (2)" in doubts(found)


def test_a_workbook_that_counts_from_1904(fit):
    days = [[to_excel(t, CALENDAR_MAC_1904) for t in stop] for stop in STOPS]
    book = workbook(["Start", "End"], days)
    book.epoch = CALENDAR_MAC_1904
    written = fit("Start,End", STOPS, "--shifts Mon-Fri")["mean_up_time"]
    assert fit(None, book, "--shifts Mon-Fri")["mean_up_time"] == pytest.approx(written)
    book = workbook(["Downtime"], [[hours / 24] for hours in (1, 26, 3, 50)])
    book.epoch = CALENDAR_MAC_1904
    for cell in book.active["A"]:
        cell.number_format = "h:mm"
    assert fit(None, book, kind="repair")["data_mean"] == pytest.approx(60 * 20)


def test_a_date_cell_out_of_range_is_a_bad_row_and_no_library_warning(fit):
    book = workbook(["Start", "End"], [*STOPS, (datetime(2024, 5, 1), 1e12)])
    book.active["B22"].number_format = "yyyy-mm-dd"
    assert "row 22, column 'End'" in fit(None, book, status=2)


def test_machines_that_seldom_stop_together_are_told_apart_too(fit):
    rng, rows = np.random.default_rng(0), []
    for machine in "ABC":
        edges = np.cumsum(rng.exponential([30, 1], (150, 2))).reshape(-1, 2)
        rows += [(machine, rng.choice(["AM", "PM"]), *stop) for stop in edges]
    warning = doubts(fit("Press,Shift,Start (h),End (h)", rows))
    assert "--by 'Press'" in warning
    assert "--planned" not in warning


def test_a_name_that_the_font_lacks_gets_our_own_warning(stlemq):
    Path("log.csv").write_text(as_csv(["Line,Minutes"], [("旋盤", n) for n in REPAIRS]), "utf-8")
    result = stlemq("fit", "repair", "log.csv", "--by=Line", "--plot=fit.png")
    assert "the font lacks" in result.stderr


def test_a_misspelt_state_and_many_stops_of_no_length_are_pointed_out(fit):
    rows = [(STOPS[0][0], "Fault."), *CHANGES[1:]]
    assert "also has 'Fault.'" in doubts(fit("Time,State", rows, "--down State=fault"))
    rows = [(a, b if i % 4 else a) for i, (a, b) in enumerate(STOPS)]
    assert "5 of 20 stops have no length" in doubts(fit("Start,End", rows))


@pytest.mark.parametrize("heading", ["turbine_num", "Resource.1"])
def test_every_column_that_may_name_the_machine_is_offered(fit, heading):
    rows = [(a, b, f"worker {i % 3}", 21 + i % 2) for i, (a, b) in enumerate(STOPS)]
    found = fit(f"Start,End,Resource,{heading}", rows)
    assert f"--by 'Resource' or --by '{heading}'" in doubts(found)


def test_alarms_that_stop_nothing_are_pointed_out(fit):
    rows = [(a, b, "ok" if i % 3 else "fault_pt") for i, (a, b) in enumerate(STOPS)]
    assert "--where 'stop_cat=fault_pt'" in doubts(fit("Start,End,stop_cat", rows))


def test_a_gap_is_found_among_samples_that_are_mixed_with_changes(fit):
    samples = [(MONDAY + 5 * i * MINUTE, "Running") for i in [*range(100), *range(700, 800)]]
    jams = [
        (time + after * MINUTE, state)
        for time, _ in samples[::10]
        for after, state in ((1, "Fault"), (2, "Running"))
    ]
    assert "lies in gaps" in doubts(fit("Time,State", sorted(samples + jams), "--down State=Fault"))


@pytest.mark.parametrize(
    ("weekdays", "hours", "shifts", "named"),
    [
        (7, range(6, 22), "06:00-22:00", "between 21:30 and 06:00"),
        (7, [*range(22, 24), *range(14)], "22:00-14:00", "between 13:30 and 22:00"),
        (5, range(24), "Mon-Fri", "between Fri 23:30 and Mon 00:00"),
        (7, range(24), None, None),
    ],
)
def test_hours_in_which_no_stop_begins_ask_for_shifts(weekdays, hours, shifts, named):
    times = [MONDAY.replace(hour=0, minute=0) + 30 * i * MINUTE for i in range(48 * 70)]
    working = [time for time in times if time.weekday() < weekdays and time.hour in hours]
    start = np.random.default_rng(0).choice(working, 1500)

    def warned(start, **keys):
        found = emq.fit_stops(start, start + MINUTE, distribution="exponential", **keys)
        return [text for text in found.warnings if "--shifts" in text]

    assert [named in text for text in warned(start)] == [True] * bool(named)
    assert not warned(start, shifts=shifts)
    assert not warned(start[:8])  # chance explains the breaks between so few
