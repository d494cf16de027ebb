"""`stlemq install-cyipopt`: build the optional solver."""

import click


@click.command()
def install_cyipopt() -> None:
    """Build the optional cyipopt solver. Needs a C compiler and pkg-config."""
    from stlemq_model.solvers_cfg.engines.install_cyipopt import install_cyipopt

    click.get_current_context().exit(install_cyipopt())
