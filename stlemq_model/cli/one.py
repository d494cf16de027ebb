"""Commands about one plant: solve, evaluate, simulate and export."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

import stlemq_model as emq
from stlemq_model.core.errors import InputError, whole_number
from stlemq_model.core.records import listing, plain, tabulate

from .common import (
    OUTPUT,
    assignments,
    plant_options,
    protect,
    read_plant,
    show,
    solver_options,
    warn,
)

_cycles = click.option("--cycles", default=100_000, show_default=True, help="Cycles to simulate.")
_seed = click.option("--seed", default=0, show_default=True, help="The simulation's seed.")


@click.command()
@plant_options
@click.option("--solver", default="ipopt", show_default=True, help="Any that compare lists.")
@solver_options
@click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="A solver option.")
@click.option("--rate", type=float, help="Hold the rate fixed.")
@click.option("--threshold", type=float, help="Hold the threshold fixed.")
@click.option("--sensitivity", is_flag=True, help="Show how each parameter moves the optimum.")
@click.option("--verify", is_flag=True, help="Simulate the policy with repeated breakdowns.")
@_cycles
@_seed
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
        extras["sensitivities"] = found = plain(emq.sensitivities(best))
        rows = [{"parameter": name} | row for name, row in found.items()]
        texts.append(f"Change in the optimum per unit of each parameter:\n{tabulate(rows)}")
    if verify:
        extras["verification"] = checked = _verify(plant, best, cycles, seed)
        texts.append(f"Simulated with repeated breakdowns:\n{listing(checked)}")
    show(best, as_json, extras)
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


@click.command()
@plant_options
@click.option("--rate", type=float, required=True, help="The production rate P.")
@click.option("--threshold", type=float, required=True, help="The stock threshold S.")
@click.option("--method", type=click.Choice(["fixed", "adaptive"]), default="fixed")
def evaluate(
    path: str, changes: tuple[str, ...], as_json: bool, rate: float, threshold: float, method: Any
) -> None:
    """Show the cost and service figures of a policy."""
    plant = read_plant(path, changes)
    at = emq.evaluate(plant, rate, threshold, method=method)
    checked = emq.check(plant, rate, threshold)
    show(at, as_json, checked.to_dict())
    warn(checked.warnings)


@click.command()
@plant_options
@click.option("--rate", type=float, help="The production rate P; by default the best.")
@click.option("--threshold", type=float, help="The stock threshold S; by default the best.")
@_cycles
@_seed
@click.option("--plot", type=OUTPUT, help="Draw a sample path in this file.")
def simulate(
    path: str,
    changes: tuple[str, ...],
    as_json: bool,
    rate: float | None,
    threshold: float | None,
    cycles: int,
    seed: int,
    plot: Path | None,
) -> None:
    """Simulate a policy, with standard errors and quantiles."""
    plant = read_plant(path, changes)
    if rate is None or threshold is None:
        try:
            best = emq.solve(plant, rate=rate, threshold=threshold)
        except InputError as error:
            raise InputError(
                f"without --rate and --threshold it must solve first: {error}"
            ) from None
        warn(best.warnings)
        rate, threshold = best.rate, best.threshold
    policy = {"rate": rate, "threshold": threshold}
    run = emq.simulate(plant, rate, threshold, cycles=cycles, seed=seed)
    if not as_json:
        click.echo(listing(policy) + "\n")
    show(run, as_json, policy)
    warn(run.warnings + emq.check(plant.replace({"accounting": "balanced"}), **policy).warnings)
    if plot:
        emq.plots.save(lambda ax: emq.plots.stock_path(plant, **policy, seed=seed, ax=ax), plot)


@click.command()
@plant_options
@click.option("--out", type=OUTPUT, help="The NL file; by default PLANT's name with .nl.")
def export(path: str, changes: tuple[str, ...], as_json: bool, out: Path | None) -> None:
    """Write P1 as an NL file, with its names, for any solver that reads one."""
    from stlemq_model.studies.export import export_nl

    protect(out, [path])
    plant = read_plant(path, changes)
    written = [str(file) for file in export_nl(plant, out or Path(path).with_suffix(".nl").name)]
    show({"files": written} if as_json else "\n".join(written), as_json)
