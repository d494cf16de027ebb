"""The stock over time."""

import numpy as np
from matplotlib.axes import Axes

from stlemq_model.core.box import checked
from stlemq_model.core.errors import whole_number
from stlemq_model.core.parameters import require_keeping_up
from stlemq_model.core.plant import Plant
from stlemq_model.studies.stock_path import Draws, legs, random_draws

from .canvas import axes


def stock_path(
    plant: Plant,
    rate: float,
    threshold: float,
    *,
    cycles: int = 8,
    seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """A simulated stock path, with repairs and backlog marked.

    Args:
        plant: The machine.
        rate: The production rate P, in pieces per time.
        threshold: The stock threshold S, in pieces.
        cycles: How many cycles to draw.
        seed: The same seed draws the same path; None a fresh one.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        InputError: If the policy is outside the plant's limits, or the machine cannot keep up.

    Example:
        >>> import stlemq_model as emq
        >>> emq.plots.stock_path(emq.paper.plant(alpha=0.01), 900, 3000).get_ylabel()
        'stock'
    """
    if plant.breakdowns == "repeated":
        require_keeping_up(plant)
    policy = checked(plant, "rate", rate), checked(plant, "threshold", threshold)
    draws = random_draws(plant, np.random.default_rng(seed))
    return draw_path(plant, *policy, whole_number("cycles", cycles, 1), draws, axes(ax))


def draw_path(
    plant: Plant, rate: float, threshold: float, cycles: int, draws: Draws, ax: Axes
) -> Axes:
    path = [leg for _ in range(cycles) for leg in legs(plant, rate, threshold, 1, draws)]
    time = np.cumsum([0.0, *(leg.time[0] for leg in path)])
    stock = np.array([0.0, *(leg.end[0] for leg in path)])
    ax.plot(time, stock, label="stock")
    if repairs := [i for i, leg in enumerate(path) if leg.repair]:
        # A NaN after each repair lifts the pen.
        x = np.ravel([(time[i], time[i + 1], np.nan) for i in repairs])
        y = np.ravel([(stock[i], stock[i + 1], np.nan) for i in repairs])
        ax.plot(x, y, color="C3", linewidth=2.5, label="under repair")
    if stock.min() < 0:
        short = (stock < 0).tolist()
        ax.fill_between(time, stock, where=short, interpolate=True, color="C1", label="backlog")
    ax.axhline(threshold, color="grey", linestyle="--", linewidth=1, label="threshold S")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="time", ylabel="stock", ylim=(None, 1.2 * threshold))
    ax.legend(loc="upper center", ncols=4, frameon=False)
    return ax
