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


def compare_with_dense_search(name, plants):
    """Report the misses, and return the solutions."""
    found = emq.solve_many(plants)
    with (
        patch.object(minima, "GRID", minima.GRID._replace(rates=45, lots=50)),
        patch.object(FixedRule, "coarser", lambda rule: rule),
    ):
        expected = emq.solve_many(plants)
    pairs = [pair for pair in zip(found, expected, strict=True) if pair[1].status == "optimal"]
    missed = sum(
        ours.status != "optimal" or ours.cost_rate > best.cost_rate + 1e-6 * abs(best.cost_rate)
        for ours, best in pairs
    )
    fewer = sum(len(ours.local_minima) < len(best.local_minima) for ours, best in pairs)
    figure = f"{missed} of {len(pairs)}, and another local minimum on {fewer}"
    report(f"{name}: best policy missed", figure, "1 in 1,000", 1000 * missed <= len(pairs))
    return found


def with_floor(solution):
    """The plant with a floor that leaves a quarter of the demand that its optimum does not fill."""
    unfilled = max((1 - solution.evaluation.fill_rate) / 4, 1e-6)
    return solution.plant.replace({"min_fill_rate": 1 - unfilled})


print(machine())
plants = [
    random_plant(5000 + i, *PAIRS[i % len(PAIRS)], accounting=ACCOUNTINGS[i % len(ACCOUNTINGS)])
    for i in range(2000)
]
plain = compare_with_dense_search("two decisions", plants)
balanced = [solution for solution in plain if solution.plant.accounting == "balanced"][:300]
compare_with_dense_search("two decisions and a floor", [with_floor(each) for each in balanced])
free = [solution.plant.replace({"safety_stock": "free"}) for solution in balanced]
three = compare_with_dense_search("three decisions", free)
compare_with_dense_search("three decisions and a floor", [with_floor(each) for each in three])
