"""The stock over time."""

import numpy as np
from matplotlib.axes import Axes

from stlemq_model.core.box import Policy, checked_policy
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
    safety_stock: float | None = None,
    cycles: int = 8,
    seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """A simulated stock path, with repairs and backlog marked.

    Args:
        plant: The machine.
        rate: The production rate P, in pieces per time.
        threshold: The stock threshold S, in pieces.
        safety_stock: The level at which the machine starts again; by default the plant's number.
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
    policy = checked_policy(plant, rate, threshold, safety_stock)
    draws = random_draws(plant, np.random.default_rng(seed))
    return _draw(plant, policy, whole_number("cycles", cycles, 1), draws, axes(ax))


def draw_path(
    plant: Plant, rate: float, threshold: float, cycles: int, draws: Draws, ax: Axes
) -> Axes:
    """Cycles with no safety stock, whose lives and repairs the caller chooses."""
    return _draw(plant, Policy(rate, threshold), cycles, draws, ax)


def _draw(plant: Plant, policy: Policy, cycles: int, draws: Draws, ax: Axes) -> Axes:
    path = [leg for _ in range(cycles) for _, leg in legs(plant, policy, 1, draws)]
    time = np.cumsum([0.0, *(leg.time[0] for leg in path)])
    stock = np.array([policy.safety_stock, *(leg.end[0] for leg in path)])
    ax.plot(time, stock, label="stock")
    if repairs := [i for i, leg in enumerate(path) if leg.repair]:
        # A NaN after each repair breaks the line there.
        x = np.ravel([(time[i], time[i + 1], np.nan) for i in repairs])
        y = np.ravel([(stock[i], stock[i + 1], np.nan) for i in repairs])
        ax.plot(x, y, color="C3", linewidth=2.5, label="under repair")
    if stock.min() < 0:
        short = (stock < 0).tolist()
        ax.fill_between(time, stock, where=short, interpolate=True, color="C1", label="backlog")
    ax.set_xlabel("time")
    return mark_levels(policy, ax)


def mark_levels(policy: Policy, ax: Axes) -> Axes:
    """Finish a picture of the stock with the policy's levels and a legend above them."""
    ax.axhline(policy.threshold, color="grey", linestyle="--", linewidth=1, label="threshold S")
    if policy.safety_stock:
        ax.axhline(policy.safety_stock, color="grey", linestyle=":", label="safety stock")
    ax.axhline(0, color="black", linewidth=0.8)
    bottom = ax.get_ylim()[0]
    ax.set(ylabel="stock", ylim=(bottom, policy.threshold + 0.16 * (policy.threshold - bottom)))
    ax.legend(loc="upper center", ncols=5, frameon=False, fontsize="small")
    return ax
