"""The `stlemq` command. Each command imports what it needs when it runs, so --help is instant."""

import warnings
from typing import Any

import click

from stlemq_model.core.errors import AccuracyWarning, InputError

from . import (
    backtest,
    compare,
    evaluate,
    export,
    fit,
    init,
    install_cyipopt,
    paper,
    simulate,
    solve,
    sweep,
)
from .common import warn


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", AccuracyWarning)
                warnings.showwarning = lambda message, *_, **__: warn([str(message)])
                return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


@click.group(
    cls=_Commands,
    commands=[
        init.init,
        solve.solve,
        evaluate.evaluate,
        simulate.simulate,
        backtest.backtest,
        export.export,
        compare.compare,
        sweep.sweep,
        fit.fit,
        paper.paper,
        install_cyipopt.install_cyipopt,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="stlemq-model")
def main() -> None:
    """Choose the production rate and stock threshold of an unreliable machine.

    Start with 'stlemq init', then 'stlemq solve plant.toml'.
    Exit status: 0 done, 1 no optimum found, 2 bad input.
    """
