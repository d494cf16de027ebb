"""`stlemq simulate`: a policy's figures from sampled cycles."""

from pathlib import Path

import click

import stlemq_model as emq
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
@click.option("--safety-stock", type=float, help="The restart level; by default the plant's.")
@simulation_options
@click.option("--plot", type=OUTPUT, help="Draw a sample path in this file.")
def simulate(
    path: str,
    changes: tuple[str, ...],
    as_json: bool,
    rate: float | None,
    threshold: float | None,
    safety_stock: float | None,
    cycles: int,
    seed: int,
    plot: Path | None,
) -> None:
    """Simulate a policy, with standard errors and quantiles."""
    from stlemq_model.studies.chosen_policy import complete_policy

    plant = read_plant(path, changes)
    chosen, warnings = complete_policy(plant, rate, threshold, safety_stock)
    warn(warnings)
    policy = chosen._asdict()
    if not (plant.safety_stock or chosen.safety_stock):
        del policy["safety_stock"]
    run = emq.simulate(plant, **policy, cycles=cycles, seed=seed)
    if not as_json:
        click.echo(listing(policy) + "\n")
    show(run, as_json, policy)
    warn(run.warnings + emq.check(plant.replace({"accounting": "balanced"}), **policy).warnings)
    if plot:
        emq.plots.save(lambda ax: emq.plots.stock_path(plant, **policy, seed=seed, ax=ax), plot)
