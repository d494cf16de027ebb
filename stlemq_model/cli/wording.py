"""A solution as a planner reads it: words and units beside the numbers."""

from typing import TYPE_CHECKING

from stlemq_model.core.results import cell, table, tabulate

if TYPE_CHECKING:
    from stlemq_model import Plant, Solution

_COSTS = {
    "setup": "setting up",
    "holding": "holding stock",
    "shortage": "backlog",
    "repair": "repairs",
    "resumption": "restarts after repairs",
    "maintenance": "maintenance",
    "production": "production",
}


def in_words(plant: "Plant", best: "Solution") -> str:
    at = best.evaluation
    if at is None:
        return str(best)
    times = plant.time_unit or "time units"
    per = f"per {times.removesuffix('s')}"
    run_length = at.threshold / (at.rate - plant.demand_rate)
    policy = [
        ("Production rate P", at.rate, f"pieces {per}"),
        ("Stock threshold S", at.threshold, "pieces"),
        ("Run length", run_length, f"{times}, if the machine does not fail"),
        ("Lot size", at.rate * run_length, "pieces made in such a run"),
        ("Cycle length", at.cycle_length, f"{times} on average, from one start to the next"),
    ]
    costs = [("Cost rate", at.cost_rate, per)]
    costs += [(f"  {_COSTS[term]}", cost, "") for term, cost in at.costs.items()]
    service = [
        ("Fill rate", 100 * at.fill_rate, "% of demand is met at once"),
        ("Utilization", 100 * at.utilization, "% of the time is spent producing"),
        ("Failure probability", 100 * at.failure_probability, "% of runs fail before reaching S"),
        ("Mean stock", at.mean_stock, "pieces"),
        ("Mean backlog", at.mean_backlog, "pieces"),
    ]
    gap = [("", "", "")]
    parts = [_headline(best, per), table([*policy, *gap, *costs, *gap, *service]), best.message]
    for bound, saving in best.multipliers.items():
        if saving:
            parts[-1] += f"\nEach unit that {bound} gives way saves {cell(saving)} {per}."
    if others := best.local_minima[1:]:
        parts.append("Other local minima:\n" + tabulate([other.to_dict() for other in others]))
    return "\n\n".join(part.strip("\n") for part in parts if part)


def _headline(best: "Solution", per: str) -> str:
    if best.status != "optimal":
        return f"No optimum was found ({best.status}). The solver stopped at this policy:"
    return (
        f"The optimal policy: make {cell(best.rate)} pieces {per} until {cell(best.threshold)} "
        "are in stock,\nthen stop until the stock is used up."
    )
