"""How fast a backtest is, and how often its 90% range holds the truth.

An argument sets the number of logs for each kind, length and setting; the default is 12.
"""

import sys
from pathlib import Path

import numpy as np
from common import machine, peak_gigabytes, report, timed

import stlemq_model as emq
from stlemq_model.core.box import Policy

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from synthetic_logs import KINDS, LINE, Setting, coverage, draw_log, stop_times

# The range's constants were chosen at other loads, repair times and policies than these.
SETTINGS = [
    Setting(load=0.2, mean_repair=1.2, policy=Policy(750, 3500, 700)),
    Setting(load=0.35, mean_repair=0.6, policy=Policy(1000, 4500, 0)),
    Setting(load=0.45, mean_repair=0.8, policy=Policy(850, 6000, 2500)),
    Setting(load=0.65, mean_repair=0.25, policy=Policy(1000, 5500, 1000)),
]


def seconds(count, seed):
    """Of fit and solve together, and of a backtest that solves too. No two plants share a rule."""
    rng = np.random.default_rng(seed)
    logs = [stop_times(*draw_log("jams and breakdowns", count, 0.4, rng)) for _ in range(2)]

    def fitted(log):
        fit = emq.fit_stops(*log, distribution="observed")
        return LINE.replace({"failure": fit.failure.to_dict(), "repair": fit.repair.to_dict()})

    plant = fitted(logs[1])
    baseline = timed(lambda: emq.solve(fitted(logs[0])).warnings)[0]
    return baseline, timed(lambda: emq.backtest(plant, *logs[1]))[0]


def speed():
    seconds(100, seed=0)  # loads the modules
    (baseline, short), (_, long) = (
        np.median([seconds(count, seed) for seed in range(1, 6)], axis=0)
        for count in (1000, 10_000)
    )
    figure = f"{short:.2f} s, {short / baseline:.1f} times fit and solve"
    report("a backtest of 1,000 stops", figure, "3 times", short <= 3 * baseline)
    figure = f"{long:.2f} s, {long / short:.1f} times as long"
    report("10,000 stops", figure, "12 times", long <= 12 * short)
    report("peak memory", f"{peak_gigabytes():.2f} GB", "1 GB", peak_gigabytes() < 1)


def ranges(trials):
    print("Each pair is for the cost rate and the fill rate.")
    for count in (100, 600):
        for kind in KINDS:
            found = coverage(kind, count, SETTINGS, trials)
            held, plain = (f"{cost:.0%}, {fill:.0%}" for cost, fill in found[:2])
            width = ", ".join(f"{ratio:.1f}" for ratio in found.width)
            figure = f"held in {held} (plain: {plain}); {width} times as wide"
            met = min(found.held) >= 0.8 and max(found.width) <= 2
            report(f"{kind}, {count} stops", figure, "80%, and 2 times", met)


if __name__ == "__main__":
    print(machine())
    speed()
    ranges(int(sys.argv[1]) if len(sys.argv) > 1 else 12)
