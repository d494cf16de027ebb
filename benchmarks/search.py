"""How often the search misses a minimum that a far denser one finds, on seeded random plants."""

import sys
from pathlib import Path
from unittest.mock import patch

from common import machine, report

import stlemq_model as emq
from stlemq_model.core.integration.rules import FixedRule
from stlemq_model.core.search import minima

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plants import FAILURES, random_plant

PAIRS = [(life, repair) for life in FAILURES for repair in ("exponential", "fixed", "uniform")]
ACCOUNTINGS = ("balanced", "balanced", "balanced", "balanced", "published")

print(machine())
plants = [
    random_plant(5000 + i, *PAIRS[i % len(PAIRS)], accounting=ACCOUNTINGS[i % len(ACCOUNTINGS)])
    for i in range(2000)
]
found = emq.solve_many(plants)
with (
    patch.object(minima, "GRID", minima.GRID._replace(rates=45, lots=50)),
    patch.object(FixedRule, "coarser", lambda rule: rule),
):
    expected = emq.solve_many(plants)

pairs = list(zip(found, expected, strict=True))
missed = sum(ours.cost_rate > best.cost_rate + 1e-6 * abs(best.cost_rate) for ours, best in pairs)
fewer = sum(len(ours.local_minima) < len(best.local_minima) for ours, best in pairs)
report("best policy missed", f"{missed} of {len(plants)}", "at most 1 in 1,000", missed <= 2)
print(f"another local minimum missed: {fewer} of {len(plants)}")
