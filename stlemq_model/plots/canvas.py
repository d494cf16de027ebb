"""Axes to draw on, and pictures as files."""

from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stlemq_model.core.errors import InputError
from stlemq_model.files.output import staged
from stlemq_model.files.text import FileName


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def save(
    draw: Callable[..., object], path: FileName, panels: int = 1, share_x: bool = True
) -> None:
    """Call `draw` on new axes, one for each panel, and write the picture; no window is opened."""
    figure = Figure(figsize=(7.5, 2.5 + 2 * panels), layout="constrained")
    draw(*figure.subplots(panels, sharex=share_x, squeeze=False)[:, 0])
    with staged(path) as scratch:
        try:
            figure.savefig(scratch, dpi=120, format=scratch.suffix[1:] or "png")
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
