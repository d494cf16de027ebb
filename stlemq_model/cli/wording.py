"""A solution as a planner reads it: words and units beside the numbers."""

from typing import TYPE_CHECKING

from stlemq_model.core.results import cell, table

if TYPE_CHECKING:
    from stlemq_model import Evaluation, Plant, Solution

_COSTS = {
    "setup": "setting up",
    "holding": "holding stock",
    "shortage": "backlog",
    "repair": "repairs",
    "resumption": "restarts after repairs",
    "maintenance": "maintenance",
    "production": "production",
}
_SURE_FAILURE = 0.9999  # a run that is this likely to fail has no length worth printing
_Line = tuple[str, float | str, str]


def in_words(plant: "Plant", best: "Solution") -> str:
    """The text of `stlemq solve`. It leaves out what the solution's warnings say."""
    from stlemq_model.studies.solution import other_minima

    at = best.evaluation
    if at is None:
        return str(best)
    times = plant.time_unit or "time units"
    per = f"per {times.removesuffix('s')}"
    costs: list[_Line] = [("Cost rate", at.cost_rate, per)]
    costs += [(f"  {_COSTS[term]}", cost, "") for term, cost in at.costs.items()]
    gap = ("", "", "")
    figures = table([*_policy(plant, at, times, per), gap, *costs, gap, *_service(at)])
    parts = [_headline(best, per), figures]
    if best.status == "optimal":
        parts += [_limits(plant, best, per), _safety_stock_advice(best, per), other_minima(best)]
    return "\n\n".join(filter(None, parts))


def _headline(best: "Solution", per: str) -> str:
    if best.status == "infeasible":
        return "No policy meets min_fill_rate. This one has the best fill rate:"
    if best.status != "optimal":
        return f"No optimum was found ({best.status}). The solver stopped at this policy:"
    level = f"has fallen to {cell(best.safety_stock)} pieces" if best.safety_stock else "is used up"
    return (
        f"The optimal policy: start when the stock {level},\n"
        f"make {cell(best.rate)} pieces {per}, and stop when {cell(best.threshold)} are in stock."
    )


def _policy(plant: "Plant", at: "Evaluation", times: str, per: str) -> list[_Line]:
    lines: list[_Line] = [
        ("Production rate P", at.rate, f"pieces {per}"),
        ("Stock threshold S", at.threshold, "pieces"),
    ]
    if plant.safety_stock or at.safety_stock:
        lines.append(("Safety stock r", at.safety_stock, "pieces"))
    if at.failure_probability < _SURE_FAILURE:
        run_length = (at.threshold - at.safety_stock) / (at.rate - plant.demand_rate)
        lines.append(("Run length", run_length, f"{times}, if the machine does not fail"))
        lines.append(("Lot size", at.rate * run_length, "pieces made in such a run"))
    else:
        lines.append(("Run length", "", "until the machine fails"))
    cycle = f"{times} on average, from one start to the next"
    return [*lines, ("Cycle length", at.cycle_length, cycle)]


def _service(at: "Evaluation") -> list[_Line]:
    return [
        ("Fill rate", 100 * at.fill_rate, "% of demand is met at once"),
        ("Utilization", 100 * at.utilization, "% of the time is spent producing"),
        ("Failure probability", 100 * at.failure_probability, "% of runs fail before reaching S"),
        ("Mean stock", at.mean_stock, "pieces"),
        ("Mean backlog", at.mean_backlog, "pieces"),
    ]


def _limits(plant: "Plant", best: "Solution", per: str) -> str:
    """Which limits hold the optimum back, and what those that the user set cost."""
    message = best.message
    for warning in best.warnings:
        message = message.replace(warning, "")
    lines = [" ".join(message.split())]
    for limit, saving in best.multipliers.items():
        if saving and limit == "min_fill_rate":
            lines.append(f"At the margin, a point of fill rate costs {cell(saving / 100)} {per}.")
        elif saving and (decision := limit[len("min_") :]) in best.held:
            lines.append(
                f"Each unit {'less' if limit.startswith('min') else 'more'} of the held "
                f"{decision} saves {cell(saving)} {per}."
            )
        elif saving and getattr(plant, limit, None):
            lines.append(f"Each unit that {limit} gives way saves {cell(saving)} {per}.")
            if limit == "max_rate":
                lines.append("That leaves out the faster refills, which --sensitivity counts too.")
    return "\n".join(filter(None, lines))


def _safety_stock_advice(best: "Solution", per: str) -> str:
    from stlemq_model.studies.advice import cheaper_with_safety_stock

    if (other := cheaper_with_safety_stock(best)) is None:
        return ""
    return (
        f"A safety stock of {cell(other.safety_stock)} pieces would save "
        f'{cell(best.cost_rate - other.cost_rate)} {per}: set safety_stock = "free".'
    )
