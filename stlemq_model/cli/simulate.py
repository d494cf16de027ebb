"""`stlemq simulate`: a policy's figures from sampled cycles."""

from pathlib import Path

import click

import stlemq_model as emq
from stlemq_model.core.errors import InputError
from stlemq_model.core.results import listing

from .common import (
    OUTPUT,
    plant_options,
    read_plant,
    show,
    simulation_options,
    warn,
)


@click.command()
@plant_options
@click.option("--rate", type=float, help="The production rate P; by default the best.")
@click.option("--threshold", type=float, help="The stock threshold S; by default the best.")
@simulation_options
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
