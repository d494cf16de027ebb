"""The paper's tables and figures as files."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stlemq_model.core.errors import InputError
from stlemq_model.core.results import cell
from stlemq_model.files.output import to_csv, write_text
from stlemq_model.files.text import FileName
from stlemq_model.studies.solving import solve
from stlemq_model.studies.stock_path import Draws

from .instances import plant
from .tables import START, Rows, tables


def write_report(folder: FileName) -> list[Path]:
    """Write Tables 2-11 as CSV and Markdown, and the figures as PNG. Needs Matplotlib.

    Args:
        folder: Where to write. It is made if need be, and files of the same names are replaced.

    Returns:
        The files that were written.

    Raises:
        InputError: If the folder cannot be written, or Matplotlib is missing.

    Example:
        >>> import stlemq_model as emq
        >>> emq.paper.write_report("report")[0].name
        'table2.csv'
    """
    from stlemq_model import plots

    texts, found = {}, tables()
    for number, rows in found.items():
        texts[f"table{number}.csv"] = to_csv(rows)
    intro = "# The paper's tables\n\nRecomputed beside the printed values. Errata are in bold.\n"
    texts["tables.md"] = "\n".join([intro, *(_markdown(n, rows) for n, rows in found.items())])
    try:
        (out := Path(folder)).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be created: {error.strerror}") from None
    written = []
    for name, text in texts.items():
        write_text(out / name, text)
        written.append(out / name)
    for name, draw in _figures():
        plots.save(draw, out / name)
        written.append(out / name)
    return written


def _markdown(number: int, rows: Rows) -> str:
    lines = [f"## Table {number}\n", f"| {' | '.join(rows[0])} |", "|" + "---:|" * len(rows[0])]
    for row in rows:
        wrong = [f"printed_{name}" for name in row["erratum"].split()]
        cells = (f"**{cell(v)}**" if name in wrong else cell(v) for name, v in row.items())
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def _figures() -> Iterator[tuple[str, Any]]:
    """Each file's name, and a function that draws on its axes."""
    from stlemq_model import plots

    example = plant(gamma=2, holding=0.01)

    def one_cycle(title: str, life: float, repair: float, ax: Any) -> None:
        draws = Draws(lambda _, count: np.full(count, life), lambda count: np.full(count, repair))
        plots.draw_path(example, 800, 2000, 1, draws, ax).set_title(title)

    yield "figure1.png", partial(one_cycle, "No breakdown", np.inf, 0.0)
    yield "figure2.png", partial(one_cycle, "A breakdown without shortage", 2.5, 2.0)
    yield "figure3.png", partial(one_cycle, "A breakdown with shortage", 1.0, 3.5)
    yield "figure5.png", lambda ax: plots.cost_curves(example, rates=(400, 800, 2500), ax=ax)
    yield "figure6.png", lambda ax: plots.cost_curves(example, thresholds=(6e3, 7760, 9e3), ax=ax)
    names = ("ipopt", "algorithm1", "algorithm2", "scipy")
    paths = [solve(example, solver=name, start=START) for name in names]
    yield "solver_paths.png", lambda ax: plots.cost_contour(example, paths, start=START, ax=ax)
