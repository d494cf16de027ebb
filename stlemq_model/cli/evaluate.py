"""`stlemq evaluate`: the figures of a given policy."""

from typing import Any

import click

import stlemq_model as emq

from .common import (
    plant_options,
    read_plant,
    show,
    warn,
)


@click.command()
@plant_options
@click.option("--rate", type=float, required=True, help="The production rate P.")
@click.option("--threshold", type=float, required=True, help="The stock threshold S.")
@click.option("--safety-stock", type=float, help="The level r to start at; by default the plant's.")
@click.option(
    "--method",
    type=click.Choice(["fixed", "adaptive"]),
    default="fixed",
    help="'adaptive' integrates in another, slower way, as a check.",
)
def evaluate(
    path: str,
    changes: tuple[str, ...],
    as_json: bool,
    rate: float,
    threshold: float,
    safety_stock: float | None,
    method: Any,
) -> None:
    """Show the cost and service figures of a policy."""
    plant = read_plant(path, changes)
    at = emq.evaluate(plant, rate, threshold, safety_stock=safety_stock, method=method)
    checked = emq.check(plant, rate, threshold, safety_stock=safety_stock)
    show(at, as_json, checked.to_dict())
    warn(checked.warnings)
