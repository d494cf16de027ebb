"""`stlemq solve`: the best policy of one plant."""

import sys
from contextlib import redirect_stdout
from typing import Any

import click

import stlemq_model as emq
from stlemq_model.core.errors import InputError, whole_number
from stlemq_model.core.results import listing

from .common import (
    assignments,
    plant_options,
    read_plant,
    show,
    simulation_options,
    solver_options,
    warn,
)
from .wording import in_words


@click.command()
@plant_options
@click.option("--solver", default="ipopt", show_default=True, help="Any that compare lists.")
@solver_options
@click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="A solver option.")
@click.option("--rate", type=float, help="Hold the rate fixed.")
@click.option("--threshold", type=float, help="Hold the threshold fixed.")
@click.option("--sensitivity", is_flag=True, help="Show how each parameter moves the optimum.")
@click.option("--verify", is_flag=True, help="Simulate the policy with repeated breakdowns.")
@simulation_options
def solve(
    path: str,
    changes: tuple[str, ...],
    as_json: bool,
    options: tuple[str, ...],
    sensitivity: bool,
    verify: bool,
    cycles: int,
    seed: int,
    **how: Any,
) -> None:
    """Find the best production rate and stock threshold."""
    plant = read_plant(path, changes)
    with redirect_stdout(sys.stderr):  # a solver's log is not a result
        best = emq.solve(plant, options=assignments("--option", options), **how)
    exact = emq.evaluate(plant, best.rate, best.threshold, method="adaptive").cost_rate
    difference = abs(best.cost_rate - exact) / (abs(exact) or 1)
    extras: dict[str, Any] = {"adaptive_cost_rate": exact, "adaptive_difference": difference}
    texts = [f"Adaptive integration differs by {difference:.0e} of the cost rate."]
    if difference > 100 * plant.tolerance:
        warn([f"Adaptive integration gives a cost rate of {exact:.10g}; lower tolerance."])
    if sensitivity and best.status == "optimal":
        slopes = emq.sensitivities(best)
        extras["sensitivities"] = slopes.to_dict()
        texts.append(f"Change in the optimum per unit of each parameter:\n{slopes}")
    if verify:
        extras["verification"] = checked = _verify(plant, best, cycles, seed)
        texts.append(f"Simulated with repeated breakdowns:\n{listing(checked)}")
    show(best if as_json else in_words(plant, best), as_json, extras)
    if not as_json:
        click.echo("\n" + "\n\n".join(texts))
    warn(best.warnings)
    click.get_current_context().exit(best.status != "optimal")


def _verify(plant: "emq.Plant", best: "emq.Solution", cycles: int, seed: int) -> dict[str, Any]:
    whole_number("--cycles", cycles, 2)
    whole_number("--seed", seed, 0)
    real = plant.replace({"breakdowns": "repeated", "accounting": "balanced"})
    found = {"model_cost_rate": best.cost_rate, "simulated_cost_rate": None, "standard_error": None}
    try:
        run = emq.simulate(real, best.rate, best.threshold, cycles=cycles, seed=seed)
    except InputError as error:
        warn([f"The policy could not be verified: {error}"])
        return found
    warn(run.warnings)
    return found | {"simulated_cost_rate": run.cost_rate, "standard_error": run.standard_error}
