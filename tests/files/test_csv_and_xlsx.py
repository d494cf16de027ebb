"""Logs and scenario tables as people save them."""

import zipfile

import openpyxl
import pytest
from plants import RELIABLE

import stlemq_model as emq
from stlemq_model.files.output import staged, to_csv
from stlemq_model.files.scenarios import read_scenarios
from stlemq_model.files.sheets import Dialect
from stlemq_model.logs.reading.durations import read_durations
from stlemq_model.logs.reading.entries import ReadOptions

CLEAN = "duration,failed,rate\n1.5,1,1200\n20.25,0,800\n"
EXPECTED = ([1.5, 20.25], [True, False], [1200, 800])


def read(tmp_path, content, decimal=None, **named):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_durations(path, "life", named, None, ReadOptions(dialect=Dialect(None, decimal)))


def values(log):
    return log.durations, log.failed, log.rates


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        f"Läufe der Presse, März\n\n{CLEAN}\n,,\n".encode("cp1252"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        " Run Time (h) , FAILED ,Production_Rate\n 1.5 , Yes ,1200\n\n20.25, no , 8e2\n",
        'who,duration,failed,rate,note\nA,1.5,TRUE,"1,200","jam,\nagain"\nB,20.25,false,800,\n',
        "duration;censored;rate\n1,5;0;1.200\n20,25;1;800\n",
    ],
)
def test_a_log_reads_alike_however_it_is_saved(tmp_path, content):
    assert values(read(tmp_path, content)) == EXPECTED


def test_columns_by_flag_and_a_lone_column_of_decimal_commas(tmp_path):
    text = "Dauer;Ausfall;Takt\n1,5;1;1200\n20,25;0;800\n"
    assert values(read(tmp_path, text, duration="dauer", failed="Ausfall", rate="Takt")) == EXPECTED
    assert read(tmp_path, "hours,\n1.5,\n").durations == [1.5]
    log = read(tmp_path, "hours\n1,5\n20,25\n")
    assert log.durations == [1.5, 20.25]
    assert "every run counts as ending in a failure" in log.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("hours\n1,234\n2,500\n", "row 2, column 'hours'.*--decimal"),
        ("hours;failed\n1,5;1\n2.5;1\n", "row 2.*decimal comma.*row 3.*decimal point"),
        (CLEAN + "n/a,1,5\n", "row 4, column 'duration': 'n/a' is not a number"),
        (CLEAN + ",1,5\n", "row 4, column 'duration': is empty"),
        (CLEAN + "-1,1,5\n", "row 4, column 'duration'.*greater than 0"),
        (CLEAN + "1,maybe,5\n", "row 4, column 'failed'"),
        (CLEAN + "1,5,1,800\n", "row 4: has a value in a column without a heading"),
        (CLEAN + '"1,1,5\n2,1,5\n', "row 4: a quote"),
        ("time,duration\n1,2\n", "could each be the duration"),
        ("1.5\n2.5\n", "no column is headed 'duration'"),
        ("duration\n", "no rows below the header"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
        ("hours\n" + "1\n" * 1_100_000, "too many rows"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_unclear_is_named_by_row_and_column(tmp_path, content, message):
    with pytest.raises(emq.InputError, match=message):
        read(tmp_path, content)


def test_the_decimal_flag_settles_a_doubt(tmp_path):
    assert read(tmp_path, "hours\n1,234\n", decimal=",").durations == [1.234]
    assert read(tmp_path, "hours\n1,234\n", decimal=".").durations == [1234]


def test_scenarios_from_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    header = ["Machine", "Costs.Holding", "repair distribution", "repair_value"]
    rows = [["a", 0.2], [], ["b", None, "Fixed", "0,5"], ["c", "=1+1"], ["d", -1], ["Total", 9]]
    for row in [["Machines"], header, *rows]:
        book.active.append(row)
    book.save(tmp_path / "s.xlsx")
    scenarios, _ = read_scenarios(tmp_path / "s.xlsx", RELIABLE, [], Dialect())
    a, b, c, d, total = (scenario.plant(RELIABLE) for scenario in scenarios)
    assert a == RELIABLE.replace({"costs.holding": 0.2})
    assert b == RELIABLE.replace({"repair": dict(distribution="fixed", value=0.5)})
    assert "row 6, column 'Costs.Holding': '=1+1' is not a number" in str(c)
    assert "must be at least 0" in str(d)
    assert "row of totals" in str(total)


def test_text_columns_are_labels_but_a_misspelt_one_is_not_ignored(tmp_path):
    (tmp_path / "s.csv").write_text("Site,demand_rate\nNorth,200\n")
    (scenario,), _ = read_scenarios(tmp_path / "s.csv", RELIABLE, [], Dialect())
    assert scenario.shown == {"Site": "North", "demand_rate": 200}
    (tmp_path / "s.csv").write_text("demand_rate,costs.holdng\n200,1\n")
    with pytest.raises(emq.InputError, match=r"did you mean 'costs\.holding'"):
        read_scenarios(tmp_path / "s.csv", RELIABLE, [], Dialect())


def test_text_stays_text_in_a_spreadsheet():
    assert to_csv([{"=a": "=1+1", "b": -2.5, "c": "@x"}]) == "'=a,b,c\n'=1+1,-2.5,'@x\n"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write():
        with staged(tmp_path / "out.csv") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def workbook(path, sheets, edit=lambda xml: xml):
    """Save sheets of rows. `edit` changes the first one's XML, as only a spreadsheet would."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["xl/worksheets/sheet1.xml"] = edit(parts["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path.read_bytes()


def test_a_formula_that_gave_an_empty_text_is_blank(tmp_path):
    def calculated(xml):
        return xml.replace(b'<c r="A3">', b'<c r="A3" t="str">')

    rows = [["hours"], [1.5], ['=IF(TRUE,"",1)'], [2]]
    assert read(tmp_path, workbook(tmp_path / "b", {"a": rows}, calculated)).durations == [1.5, 2]
    with pytest.raises(emq.InputError, match=r"row 3.*=IF.*is not a number"):
        read(tmp_path, workbook(tmp_path / "b", {"a": rows}))


def test_a_later_sheet_is_found_and_the_others_are_named(tmp_path):
    lists = [["Code", "Area"], ["a", "Oven"]]
    log = read(tmp_path, workbook(tmp_path / "b", {"Lists": lists, "Runs ": [["Hours"], [3]]}))
    assert log.durations == [3]
    assert "'Runs ' was read; --sheet names another: 'Lists'" in log.notes[0]
    with pytest.raises(emq.InputError, match=r"'Code', 'Area'.*other sheets: 'More'"):
        read(tmp_path, workbook(tmp_path / "b", {"Lists": lists, "More": lists}))


def test_a_sheet_with_too_many_rows_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    def lengthen(xml):
        return xml.replace(
            b"</sheetData>", b"<row><c><v>1</v></c></row>" * 1_010_000 + b"</sheetData>"
        )

    content = workbook(tmp_path / "b", {"a": [["hours"]]}, lengthen)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(emq.InputError, match="too many rows"):
        read(tmp_path, content)
