"""`stlemq export`: P1 as an NL file."""

from pathlib import Path

import click

from .common import (
    OUTPUT,
    plant_options,
    protect,
    read_plant,
    show,
)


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
