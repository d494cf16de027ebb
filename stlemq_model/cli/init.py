"""`stlemq init`: a plant file to start from."""

from importlib.resources import files
from pathlib import Path

import click

from stlemq_model.core.errors import InputError
from stlemq_model.files.output import write_text

from .common import OUTPUT, say


@click.command()
@click.argument("path", type=OUTPUT, default="plant.toml", metavar="[FILE]")
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def init(path: Path, force: bool) -> None:
    """Write a commented plant file to start from: plant.toml, or FILE; - prints it."""
    text = files("stlemq_model.files").joinpath("starter.toml").read_text("utf-8")
    if str(path) == "-":
        click.echo(text, nl=False)
        return
    if path.suffix.lower() == ".json":
        raise InputError(f"{path}: the starter file is TOML, for the sake of its comments")
    if path.exists() and not force:
        raise InputError(f"{path} exists; name another file, or replace it with --force")
    write_text(path, text)
    say(f"Wrote {path}. Edit it, then run: stlemq solve {path}\n")
