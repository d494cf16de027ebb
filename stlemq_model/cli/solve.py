"""`stlemq solve`: the best policy of one plant."""

import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import stlemq_model as emq
from stlemq_model.core.errors import whole_number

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

if TYPE_CHECKING:
    from stlemq_model.studies.verification import Verification


@click.command()
@plant_options
@click.option("--solver", default="ipopt", show_default=True, help="Any that compare lists.")
@solver_options
@click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="A solver option.")
@click.option("--rate", type=float, help="Hold the rate fixed.")
@click.option("--threshold", type=float, help="Hold the threshold fixed.")
@click.option("--safety-stock", type=float, help="Hold the safety stock fixed.")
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
    """Find the best production rate and stock threshold, and any free safety stock."""
    plant = read_plant(path, changes)
    with redirect_stdout(sys.stderr):  # a solver's log is not a result
        best = emq.solve(plant, options=assignments("--option", options), **how)
    exact, difference = _adaptive_check(plant, best)
    extras: dict[str, Any] = {"adaptive_cost_rate": exact, "adaptive_difference": difference}
    texts = [f"Adaptive integration differs by {difference:.0e} of the cost rate."]
    if sensitivity and best.status == "optimal":
        slopes = emq.sensitivities(best)
        extras["sensitivities"] = slopes.to_dict()
        texts.append(f"Change in the optimum per unit of each parameter:\n{slopes}")
    if verify and best.evaluation:
        found = _verify(plant, best.evaluation, cycles, seed)
        extras["verification"] = found.to_dict()
        texts.append(str(found))
    show(best if as_json else in_words(plant, best), as_json, extras)
    if not as_json:
        click.echo("\n" + "\n\n".join(texts))
    warn(best.warnings)
    click.get_current_context().exit(best.status != "optimal")


def _adaptive_check(plant: "emq.Plant", best: "emq.Solution") -> tuple[float, float]:
    """The cost rate by adaptive integration, and its relative difference. Warns of a large one."""
    from stlemq_model.core.evaluation import controllable_cost
    from stlemq_model.core.integration.rules import cached_rule
    from stlemq_model.core.parameters import structure_of

    exact = emq.evaluate(plant, **best.policy._asdict(), method="adaptive").cost_rate
    difference, rule = abs(best.cost_rate - exact), cached_rule(structure_of(plant))
    if rule.refill:
        allowed, advice = rule.promise * controllable_cost(plant, exact), ""
    else:
        allowed, advice = 100 * plant.tolerance * abs(exact), "; lower tolerance"
    if difference > allowed:
        warn([f"Adaptive integration gives a cost rate of {exact:.10g}{advice}."])
    return exact, difference / (abs(exact) or 1)


def _verify(plant: "emq.Plant", at: "emq.Evaluation", cycles: int, seed: int) -> "Verification":
    from stlemq_model.studies.verification import verify

    source = click.get_current_context().get_parameter_source("cycles")
    asked = None if source is ParameterSource.DEFAULT else whole_number("--cycles", cycles, 2)
    found = verify(plant, at, asked, whole_number("--seed", seed, 0))
    warn(found.warnings)
    return found
