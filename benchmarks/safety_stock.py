"""What a third decision and a floor add to a later solve of one plant."""

import json
from pathlib import Path
from statistics import median

from common import machine, report, timed

import stlemq_model as emq

CASES = Path(__file__).parents[1] / "tests" / "reference" / "safety.jsonl"


def later_solves(plants):
    """The least of three times for each plant, taken in turns, once everything is built."""
    rounds = [
        [timed(lambda plant=plant: emq.solve(plant))[0] for plant in plants] for _ in range(4)
    ]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


print(machine())
times = []
for line in CASES.read_text().splitlines():
    case = json.loads(line)
    free = emq.Plant.from_dict(case["plant"])
    floor = (case.get("with_floor") or {}).get("min_fill_rate", 0.9)
    kinds = [free.replace({"safety_stock": 0}), free, free.replace({"min_fill_rate": floor})]
    times.append(later_solves(kinds))

print(f"two decisions: {1e3 * median(row[0] for row in times):.1f} ms in the median")
for column, name in ((1, "three decisions"), (2, "three decisions and a floor")):
    ratios = [row[column] / row[0] for row in times]
    figure = (
        f"{median(ratios):.1f}x in the median of {len(ratios)} plants, {max(ratios):.1f}x at worst"
    )
    if column == 1:
        report(name, figure, "4x", max(ratios) <= 4)
    else:
        print(f"{name}: {figure}")
