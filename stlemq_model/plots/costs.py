"""The cost against the decisions, and the optimum against a parameter."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from stlemq_model.core.box import box_of, checked
from stlemq_model.core.errors import InputError
from stlemq_model.core.evaluation import cost_rate
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.plant import Plant
from stlemq_model.core.search import typical_policy
from stlemq_model.studies.solution import Solution

from .canvas import axes

_RATE, _THRESHOLD, _COST = "production rate P", "stock threshold S", "cost rate"
_MARKERS = "os^Dv"


def _mesh(plant: Plant, shown: Sequence[Sequence[float]] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Rates and thresholds over the box, leaving out its steep floors and any far-off limit.

    It reaches past each (rate, threshold) that is to be `shown`.
    """
    p = parameters_of(plant)
    box = box_of(p)
    rate, threshold, _ = typical_policy(fixed_rule(structure_of(plant)), p, box)
    top_rate, top = 2 * rate - box.min_rate, min(box.max_threshold, 3 * threshold)
    bottom = top / 5
    for shown_rate, shown_threshold in shown:
        top_rate = max(top_rate, 1.05 * shown_rate)
        bottom, top = min(bottom, shown_threshold / 2), max(top, 1.1 * shown_threshold)
    rates = np.linspace(box.min_rate, min(box.max_rate, top_rate), 201)[2:]
    return rates, np.linspace(max(box.min_threshold, bottom), min(box.max_threshold, top), 200)


def _costs(plant: Plant, rate: object, threshold: object) -> np.ndarray:
    return cost_rate(fixed_rule(structure_of(plant)), parameters_of(plant), rate, threshold)


def cost_curves(
    plant: Plant,
    *,
    rates: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    ax: Axes | None = None,
) -> Axes:
    """The cost against S at some `rates` (Fig. 5), or against P at some `thresholds` (Fig. 6).

    Args:
        plant: The machine.
        rates: A curve for each of these rates P, in pieces per time.
        thresholds: Or a curve for each of these thresholds S, in pieces.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        InputError: Unless just one of `rates` and `thresholds` is given, within the limits.

    Example:
        >>> import stlemq_model as emq
        >>> len(emq.plots.cost_curves(emq.paper.plant(), rates=[400, 800]).lines)
        2
    """
    if bool(len(rates)) == bool(len(thresholds)):
        raise InputError("give either rates or thresholds")
    ax, (all_rates, all_thresholds) = axes(ax), _mesh(plant)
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
    """The cost over the box, with each solution's trace drawn from `start`.

    Args:
        plant: The machine.
        solutions: As from `solve`. The best of them is marked with a star.
        start: The (rate, threshold) from which the solvers began.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant()
        >>> emq.plots.cost_contour(plant, [emq.solve(plant)]).get_xlabel()
        'production rate P'
    """
    ends: list[Sequence[float]] = [(s.rate, s.threshold) for s in solutions if s.evaluation]
    ax, (rates, thresholds) = axes(ax), _mesh(plant, ends if start is None else [*ends, start])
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
        points = [(step.rate, step.threshold) for step in solution.trace or [solution]]
        x, y = np.transpose(points if start is None else [tuple(start), *points])
        ax.plot(x, y, marker=_MARKERS[i % len(_MARKERS)], markersize=4, label=solution.solver)
    if solutions:
        best = min(solutions, key=lambda solution: solution.cost_rate)
        ax.plot(best.rate, best.threshold, "k*", markersize=12, label="optimum")
        ax.legend(loc="best", fontsize="small", ncols=1 + len(solutions) // 5)
    ax.set(xlabel=_RATE, ylabel=_THRESHOLD)
    return ax


def sweep(
    parameter: str,
    values: Sequence[float],
    solutions: Sequence[Solution],
    *,
    figure: str = "cost_rate",
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The optimal `figure`, such as "rate", against one parameter. Unsolved points leave gaps.

    Args:
        parameter: The name for the axis, such as "costs.holding".
        values: The parameter's value for each solution.
        solutions: As from `solve_many`.
        figure: A field of `Evaluation`.
        log: Whether the parameter's axis is logarithmic; by default if the values are spread so.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import stlemq_model as emq
        >>> holding = [0.05, 0.1, 0.2]
        >>> best = emq.solve_many([emq.paper.plant(holding=value) for value in holding])
        >>> emq.plots.sweep("holding", holding, best, figure="threshold", log=True).get_xscale()
        'log'
    """
    ax = axes(ax)
    heights = [
        getattr(s.evaluation, figure) if s.status == "optimal" else np.nan for s in solutions
    ]
    order = np.argsort(values, kind="stable")
    x, y = np.array(values)[order], np.array(heights)[order]
    ax.plot(x, y, marker="o" if len(x) <= 40 else None, markersize=4)
    if log is None and x.dtype.kind == "f":
        spans_decades = 0 < 50 * x[0] <= x[-1]
        log = bool(spans_decades and np.median(x) < x[-1] / 4)
    if log:
        ax.set_xscale("log")
    ax.set(xlabel=parameter, ylabel=f"optimal {figure.replace('_', ' ')}")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.label_outer()
    return ax
