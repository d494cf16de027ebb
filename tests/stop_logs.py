"""A seeded synthetic export of stops, for the tests and benchmarks."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

SHIFTS = "Mon-Fri 06:00-22:00"
MONDAY = datetime(2024, 1, 1)
# In hours: the Weibull life's shape and scale in shift time, and the repair's median and sigma.
MACHINES = {"press": (2.0, 30, 0.5, 0.6), "lathe": (1.4, 12, 0.2, 0.9), "mill": (3.0, 60, 1.0, 0.4)}


class Stop(NamedTuple):
    machine: str
    start: datetime
    end: datetime
    kind: str


def after_working(moment, hours):
    """The moment at which this many hours of SHIFTS have passed, found day by day."""
    left = timedelta(seconds=round(3600 * hours) + 1)
    while True:
        midnight = datetime.combine(moment.date(), datetime.min.time())
        opens, closes = max(moment, midnight + timedelta(hours=6)), midnight + timedelta(hours=22)
        if moment.weekday() < 5 and opens < closes:
            if left <= closes - opens:
                return opens + left
            left -= closes - opens
        moment = midnight + timedelta(days=1)


def export(stops_each, seed=0, machines=MACHINES):
    """Rows in no order. A service ends the longest lives, and some stops are logged twice."""
    rng, rows = np.random.default_rng(seed), []
    for name, (shape, scale, median, sigma) in machines.items():
        now = MONDAY
        for _ in range(stops_each):
            life, service = scale * rng.weibull(shape), scale * rng.uniform(0.8, 2)
            start = after_working(now, min(life, service))
            hours = rng.lognormal(np.log(median), sigma) if life < service else 2
            length = timedelta(seconds=round(3600 * hours) + 1)
            now, kind = start + length, "breakdown" if life < service else "service"
            if rng.random() < 0.1:
                third = timedelta(seconds=length.total_seconds() // 3)
                rows += [Stop(name, start, now - third, kind), Stop(name, start + third, now, kind)]
            else:
                rows.append(Stop(name, start, now, kind))
    return [rows[i] for i in rng.permutation(len(rows))]


def as_csv(header, rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [header, *rows])


def same_table(found, expected, rel):
    """Whether two `failure` or `repair` tables have one family, and numbers that are close."""
    if (found.keys(), found["distribution"]) != (expected.keys(), expected["distribution"]):
        return False
    keys = found.keys() - {"distribution"}
    return all(np.allclose(found[key], expected[key], rtol=rel, atol=0) for key in keys)
