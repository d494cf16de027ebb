"""Pictures. Each function draws on the axes given, or on new ones, and returns them."""

from collections.abc import Callable, Sequence

import numpy as np

from .core.box import box_of, checked
from .core.errors import InputError, missing_extra, whole_number
from .core.evaluation import cost_rate
from .core.integration.rules import fixed_rule
from .core.parameters import parameters_of, require_keeping_up, structure_of
from .core.plant import Plant
from .core.search import typical_policy
from .files.output import staged
from .files.text import FileName
from .studies.comparison import Comparison
from .studies.fitting import Fit
from .studies.fitting.goodness import at_reference_rate, kaplan_meier
from .studies.solution import Solution
from .studies.stock_path import Draws, legs, random_draws

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError:
    raise missing_extra("matplotlib", "plot") from None

__all__ = [
    "cost_contour",
    "cost_curves",
    "fitted_survival",
    "performance_profile",
    "stock_path",
    "sweep",
]

_RATE, _THRESHOLD, _COST = "production rate P", "stock threshold S", "cost rate"


def _axes(ax: Axes | None) -> Axes:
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


def stock_path(
    plant: Plant,
    rate: float,
    threshold: float,
    *,
    cycles: int = 8,
    seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """A simulated stock path, with repairs and backlog marked."""
    if plant.breakdowns == "repeated":
        require_keeping_up(plant)
    policy = checked(plant, "rate", rate), checked(plant, "threshold", threshold)
    draws = random_draws(plant, np.random.default_rng(seed))
    return draw_path(plant, *policy, whole_number("cycles", cycles, 1), draws, _axes(ax))


def draw_path(
    plant: Plant, rate: float, threshold: float, cycles: int, draws: Draws, ax: Axes
) -> Axes:
    path = [leg for _ in range(cycles) for leg in legs(plant, rate, threshold, 1, draws)]
    time = np.cumsum([0.0, *(leg.time[0] for leg in path)])
    stock = np.array([0.0, *(leg.end[0] for leg in path)])
    ax.plot(time, stock, label="stock")
    if repairs := [i for i, leg in enumerate(path) if leg.repair]:
        x, y = ([v for i in repairs for v in (*line[i : i + 2], np.nan)] for line in (time, stock))
        ax.plot(x, y, color="C3", linewidth=2.5, label="under repair")
    if stock.min() < 0:
        short = (stock < 0).tolist()
        ax.fill_between(time, stock, where=short, interpolate=True, color="C1", label="backlog")
    ax.axhline(threshold, color="grey", linestyle="--", linewidth=1, label="threshold S")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="time", ylabel="stock", ylim=(None, 1.2 * threshold))
    ax.legend(loc="upper center", ncols=4, frameon=False)
    return ax


def _mesh(plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    """Rates and thresholds over the box, leaving out its steep floors and any far-off limit."""
    p = parameters_of(plant)
    box = box_of(p)
    rate, threshold = typical_policy(fixed_rule(structure_of(plant)), p, box)
    top_rate = min(box.max_rate, 2 * rate - box.min_rate)
    top = min(box.max_threshold, 3 * threshold)
    rates = np.linspace(box.min_rate, top_rate, 201)[2:]
    return rates, np.linspace(max(box.min_threshold, top / 5), top, 200)


def _costs(plant: Plant, rate: object, threshold: object) -> np.ndarray:
    return cost_rate(fixed_rule(structure_of(plant)), parameters_of(plant), rate, threshold)


def cost_curves(
    plant: Plant,
    *,
    rates: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    ax: Axes | None = None,
) -> Axes:
    """The cost against S at some `rates` (Fig. 5), or against P at some `thresholds` (Fig. 6)."""
    if bool(len(rates)) == bool(len(thresholds)):
        raise InputError("give either rates or thresholds")
    ax, (all_rates, all_thresholds) = _axes(ax), _mesh(plant)
    for rate in rates:
        costs = _costs(plant, checked(plant, "rate", rate), all_thresholds)
        ax.plot(all_thresholds, costs, label=f"P = {rate:g}")
    for threshold in thresholds:
        costs = _costs(plant, all_rates, checked(plant, "threshold", threshold))
        ax.plot(all_rates, costs, label=f"S = {threshold:g}")
    ax.set(xlabel=_THRESHOLD if len(rates) else _RATE, ylabel=_COST)
    ax.legend()
    return ax


def cost_contour(
    plant: Plant,
    solutions: Sequence[Solution] = (),
    *,
    start: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The cost over the box, with each solution's trace drawn from `start`."""
    ax, (rates, thresholds) = _axes(ax), _mesh(plant)
    costs = _costs(plant, rates, thresholds[:, None])
    # The cost is flat near its minimum, so the levels are geometric in the excess over it.
    excess = 100 * (costs - costs.min()) / (abs(costs.min()) or 1)
    top = np.ceil(np.log10(excess.max() or 1))
    levels = np.geomspace(10 ** (top - 4), 10**top, 13)
    filled = ax.contourf(
        rates,
        thresholds,
        np.maximum(excess, levels[0]),
        levels,
        norm="log",
        cmap="Greys",
        alpha=0.6,
    )
    label = f"cost rate above its least, {costs.min():.6g} (%)"
    ax.figure.colorbar(filled, ax=ax, ticks=levels[::3], format="%g", label=label)
    for i, solution in enumerate(solutions):
        points = [(step.rate, step.threshold) for step in solution.trace]
        x, y = np.transpose(points if start is None else [tuple(start), *points])
        ax.plot(x, y, marker="os^Dv"[i % 5], markersize=4, label=solution.solver)
    if solutions:
        best = min(solutions, key=lambda solution: solution.cost_rate)
        ax.plot(best.rate, best.threshold, "k*", markersize=12, label="optimum")
        ax.legend(loc="lower right")
    ax.set(xlabel=_RATE, ylabel=_THRESHOLD)
    return ax


def performance_profile(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """For each solver, the share of plants solved within a factor of the fastest solver's time.

    This is the profile of Dolan and Moré (2002).
    """
    ax, solvers = _axes(ax), list(dict.fromkeys(row.solver for row in comparison))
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


def sweep(
    parameter: str,
    values: Sequence[float],
    solutions: Sequence[Solution],
    *,
    figure: str = "cost_rate",
    ax: Axes | None = None,
) -> Axes:
    """The optimal `figure`, such as "rate", against one parameter. Unsolved points leave gaps."""
    ax = _axes(ax)
    heights = [
        getattr(s.evaluation, figure) if s.status == "optimal" else np.nan for s in solutions
    ]
    order = np.argsort(values, kind="stable")
    x, y = np.array(values)[order], np.array(heights)[order]
    ax.plot(x, y, marker="o" if len(x) <= 40 else None, markersize=4)
    if x.dtype.kind == "f" and 0 < 50 * x[0] <= x[-1] and np.median(x) < x[-1] / 4:
        ax.set_xscale("log")
    ax.set(xlabel=parameter, ylabel=f"optimal {figure.replace('_', ' ')}")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.label_outer()
    return ax


def fitted_survival(fit: Fit, *, unit: str | None = None, ax: Axes | None = None) -> Axes:
    """The fitted survival curve against the data's Kaplan-Meier estimate.

    The share is on a log scale, so that the tail shows, and so is the time if its range is wide.
    Where the fit has a stress exponent, each run is first converted to the reference rate.

    Args:
        fit: As from `fit_failure` or `fit_repair`.
        unit: The name of the data's unit of time, for the axis.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import stlemq_model as emq
        >>> ax = emq.plots.fitted_survival(emq.fit_repair([0.5, 1, 1, 2, 4, 0.25]), unit="hours")
        >>> ax.get_xlabel(), ax.get_yscale()
        ('time (hours)', 'log')
    """
    ax, curve = _axes(ax), kaplan_meier(at_reference_rate(fit))
    shortest, longest = curve.times[0], curve.times[-1]
    wide = longest > 20 * np.median(curve.times)
    ages = np.geomspace(shortest / 2, longest, 400) if wide else np.linspace(0, longest, 400)
    # Runs that were first seen late say nothing of the ages before.
    seen = np.append(1, curve.survival) * fit.survival(np.array([curve.first]))
    steps = np.append(max(curve.first, ages[0]), curve.times)
    ax.step(steps, seen, where="post", label="data (Kaplan-Meier)")
    ax.plot(ages, fit.survival(ages), label=f"{fit.distribution} fit")

    label = f"time ({unit})" if unit else "time"
    if fit.sample.stress is not None:
        label += f" at rate {fit.parameters['reference_rate']:g}"
    lowest = seen[seen > 0].min()
    ax.set(xscale="log" if wide else "linear", xlim=(ages[0], 1.05 * longest), xlabel=label)
    ax.set(yscale="log", ylim=(lowest**1.15, lowest**-0.03) if lowest < 1 else (0.01, 1.1))
    ax.set(ylabel="share that lasts longer")
    ax.legend(loc="lower left")
    return ax
