"""Solvers beside each other."""

import numpy as np
from matplotlib.axes import Axes

from stlemq_model.studies.comparison import AT_BEST, Comparison

from .canvas import axes


def performance_profile(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """For each solver, the share of plants solved within a factor of the fastest solver's time.

    This is the profile of Dolan and Moré (2002).

    Args:
        comparison: As from `compare`, best on many plants.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import stlemq_model as emq
        >>> plants = [emq.paper.plant(holding=holding) for holding in (0.05, 0.1)]
        >>> rows = emq.compare(plants, solvers=["newton", "scipy"])
        >>> [line.get_label() for line in emq.plots.performance_profile(rows).lines]
        ['newton', 'scipy']
    """
    ax, solvers = axes(ax), list(dict.fromkeys(row.solver for row in comparison))
    times = [row.solve_time if row.status == "optimal" else np.nan for row in comparison]
    grid = np.reshape(times, (-1, len(solvers)))
    ratios = grid / np.fmin.reduce(grid, axis=1, keepdims=True)
    widest = 1.3 * np.nanmax(ratios, initial=2)
    for solver, column in zip(solvers, ratios.T, strict=True):
        solved = np.sort(column[np.isfinite(column)])
        share = np.arange(len(solved) + 1) / len(column)
        ax.step([1, *solved, widest], [*share, share[-1]], where="post", label=solver)
    ax.set(xscale="log", xlim=(1, widest), ylim=(0, 1.02))
    ax.set(
        xlabel="solve time as a multiple of the fastest solver's", ylabel="share of plants solved"
    )
    ax.legend(loc="lower right")
    return ax


def solve_times(comparison: Comparison, ax: Axes) -> Axes:
    """A bar for each solver on one plant, with how its run ended."""
    outcomes = []
    for row in comparison:
        outcome = row.status if row.iterations is None else f"{row.iterations} iterations"
        if row.status != "optimal":
            outcome = row.status.replace("_", " ")
        elif row.gap > AT_BEST:
            outcome += f", cost {row.gap:.1e} above the best"
        outcomes.append(outcome)
    colors = ["C0" if row.status == "optimal" else "C3" for row in comparison]
    times = [1e3 * row.solve_time for row in comparison]
    bars = ax.barh([row.solver for row in comparison], times, color=colors)
    ax.bar_label(bars, outcomes, padding=4)
    ax.set(xlabel="solve time (ms)", xlim=(0, 1.6 * max(times) or 1))
    ax.invert_yaxis()
    return ax
