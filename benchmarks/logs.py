"""`stlemq fit` on large logs: time in step with size, memory, and the refusal of a huge sheet."""

import json
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
from common import machine, report

FLAGS = "--by", "machine", "--planned", "type=service", "--json"
READ_ALL = """
import sys, openpyxl
sheet = openpyxl.load_workbook(sys.argv[1], read_only=True).active
sheet.reset_dimensions()
assert sum(1 for _ in sheet.values) > 1_000_000
"""


class Run(NamedTuple):
    seconds: float  # of CPU time
    megabytes: float
    output: str


def run(*args):
    """Python in a process of its own, so that its peak memory can be told."""
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen([sys.executable, *map(str, args)], stdout=output, stderr=output)
        usage = os.wait4(process.pid, 0)[2]
        output.seek(0)
        peak = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        return Run(usage.ru_utime + usage.ru_stime, peak, output.read())


def stlemq(*args):
    return run("-m", "stlemq_model", *args)


def write_log(path, count, more_columns=0):
    """Three machines' stops, with US dates, which take longer to read than ISO ones."""
    rng = np.random.default_rng(0)
    gaps = np.column_stack([3600 * rng.weibull(1.5, count), rng.lognormal(5, 0.8, count)])
    edges = np.datetime64("1960-01-01") + np.cumsum(gaps + 1).astype("timedelta64[s]")
    more = "".join(f",note {i}" for i in range(more_columns))
    with path.open("w", encoding="utf-8") as file:
        file.write(f"machine,start,end,type{more}\n")
        for i, stop in enumerate(edges.reshape(-1, 2)):
            start, end = (f"{moment:%m/%d/%Y %I:%M:%S %p}" for moment in stop.tolist())
            rest = f",n{i % 1000:03}" * more_columns
            file.write(f"M{i % 3},{start},{end},{'jam' if i % 10 else 'service'}{rest}\n")
    return path


def write_long_sheet(path, rows):
    book = openpyxl.Workbook()
    book.active.append(["minutes"])
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            head, end, tail = content.partition(b"</sheetData>")
            with archive.open(name, "w") as part:
                part.write(head)
                for i in range(2, rows + 2) if end else ():
                    part.write(f'<row r="{i}"><c r="A{i}"><v>{i % 97 + 1}</v></c></row>'.encode())
                part.write(end + tail)
    return path


def fit_stops(path, count):
    found = stlemq("fit", "stops", path, *FLAGS)
    machines = json.JSONDecoder().raw_decode(found.output[found.output.index("{") :])[0]["machines"]
    assert sum(own["stops"] + own["planned_stops"] for own in machines.values()) == count
    return found


print(machine())
with tempfile.TemporaryDirectory() as name:
    log = Path(name, "log.csv")
    small, large = (fit_stops(write_log(log, count), count) for count in (50_000, 500_000))
    ratio = large.seconds / small.seconds
    figure = f"{large.seconds:.1f} s, {ratio:.1f}x the {small.seconds:.1f} s of 50,000"
    report("500,000 stops", figure, "12x", ratio <= 12)

    wide = fit_stops(write_log(log, 500_000, more_columns=27), 500_000)
    figure = f"{wide.megabytes:.0f} MB and {wide.seconds:.1f} s"
    size = log.stat().st_size / 1e6
    report(f"a log of {size:.0f} MB and 31 columns", figure, "1000 MB", wide.megabytes < 1000)

    sheet = write_long_sheet(Path(name, "long.xlsx"), 1_040_000)
    refusal = stlemq("fit", "repair", sheet)
    assert "too many rows" in refusal.output
    ratio = refusal.seconds / run("-c", READ_ALL, sheet).seconds
    figure = f"{refusal.seconds:.1f} s, {ratio:.2f}x the time for openpyxl to read it"
    report("refusing a sheet of 1,040,000 rows", figure, "0.5x", ratio <= 0.5)
