"""Commands that need no plant: init, paper and install-cyipopt."""

from importlib.resources import files
from pathlib import Path

import click

import stlemq_model as emq
from stlemq_model.core.errors import InputError
from stlemq_model.files.output import write_text

from .common import OUTPUT, json_option, show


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
    click.echo(f"Wrote {path}. Edit it, then run: stlemq solve {path}")


@click.command()
@click.option("--out", default="paper", show_default=True, metavar="DIR", help="Where to write.")
@json_option
def paper(out: str, as_json: bool) -> None:
    """Recompute the paper's tables and figures, with its errata marked."""
    written = [str(file) for file in emq.paper.write_report(out)]
    show({"files": written} if as_json else "\n".join(written), as_json)


@click.command()
def install_cyipopt() -> None:
    """Build the optional cyipopt solver. Needs a C compiler and pkg-config."""
    from stlemq_model.solvers_cfg.install_cyipopt import install_cyipopt

    click.get_current_context().exit(install_cyipopt())
