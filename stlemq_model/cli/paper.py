"""`stlemq paper`: the paper's tables and figures."""

import click

import stlemq_model as emq

from .common import json_option, show


@click.command()
@click.option("--out", default="paper", show_default=True, metavar="DIR", help="Where to write.")
@json_option
def paper(out: str, as_json: bool) -> None:
    """Recompute the paper's tables and figures, with its errata marked."""
    written = [str(file) for file in emq.paper.write_report(out)]
    show({"files": written} if as_json else "\n".join(written), as_json)
