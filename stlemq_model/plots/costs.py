"""The cost against the decisions, and the optimum against a parameter."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from stlemq_model.core.algebra import NUMPY, Array
from stlemq_model.core.box import box_of_plant, checked, checked_policy, checked_safety_stock
from stlemq_model.core.errors import InputError
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.plant import FREE, Plant
from stlemq_model.core.search import best_policies, typical_policy
from stlemq_model.core.variables import Form, functions
from stlemq_model.studies.solution import Solution

from .canvas import axes

_RATE, _THRESHOLD, _COST = "production rate P", "stock threshold S", "cost rate"
_MARKERS = "os^Dv"


def _at_one_safety_stock(plant: Plant, safety_stock: float | None) -> Plant:
    """The plant with the safety stock to draw: the caller's, its own, or else the best one."""
    if safety_stock is None and plant.safety_stock == FREE:
        safety_stock = best_policies([plant])[0].safety_stock
    if safety_stock is None:
        return plant
    return plant.replace({"safety_stock": checked_safety_stock(plant, safety_stock)})


def _mesh(plant: Plant, shown: Sequence[Sequence[float]] = ()) -> tuple[Array, Array]:
    """Rates and thresholds over the box, leaving out its steep lower edges and any far-off limit.

    It reaches past each (rate, threshold) that is to be `shown`.
    """
    box = box_of_plant(plant)
    rate, threshold, r = typical_policy(fixed_rule(structure_of(plant)), parameters_of(plant), box)
    top_rate, top = 2 * rate - box.min_rate, min(box.max_threshold, r + 3 * (threshold - r))
    bottom = r + (top - r) / 5
    for shown_rate, shown_threshold, *_ in shown:
        top_rate, top = max(top_rate, 1.05 * shown_rate), max(top, 1.1 * shown_threshold)
        if shown_threshold > r:
            bottom = min(bottom, (r + shown_threshold) / 2)
    rates = np.linspace(box.min_rate, min(box.max_rate, top_rate), 201)[2:]
    return rates, np.linspace(max(box.min_threshold, bottom), min(box.max_threshold, top), 200)


def _costs(plant: Plant, rate: object, threshold: object) -> tuple[Array, Array]:
    """The cost rates, and the excesses over any floor, which are positive where it is missed."""
    rule, p = fixed_rule(structure_of(plant)), parameters_of(plant)
    with np.errstate(all="ignore"):
        cost, *excess = functions(NUMPY, rule, p, (rate, threshold), Form.of(plant))
    return cost, excess[0] if excess else np.zeros_like(cost)


def _curve(ax: Axes, x: Array, costs: Array, excess: Array, label: str) -> None:
    (line,) = ax.plot(x, np.where(excess > 0, np.nan, costs), label=label)
    if (excess > 0).any():
        ax.plot(x, costs, ":", color=line.get_color())


def _title(plant: Plant, marked: str) -> str:
    """What the axes do not show. `marked` says how the picture marks a missed floor."""
    stock = f"safety stock r = {plant.safety_stock:g}" if plant.safety_stock else ""
    floor = f"{marked}: fill rate below {plant.min_fill_rate:g}" if plant.min_fill_rate else ""
    return "; ".join(filter(None, [stock, floor]))


def cost_curves(
    plant: Plant,
    *,
    rates: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    ax: Axes | None = None,
    safety_stock: float | None = None,
) -> Axes:
    """The cost against S at some `rates` (Fig. 5), or against P at some `thresholds` (Fig. 6).

    A curve is dotted where it misses the plant's `min_fill_rate`.

    Args:
        plant: The machine.
        rates: A curve for each of these rates P, in pieces per time.
        thresholds: Or a curve for each of these thresholds S, in pieces.
        ax: The axes to draw on; by default new ones.
        safety_stock: The level r to draw at; by default the plant's, or the best if that is free.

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
    plant = _at_one_safety_stock(plant, safety_stock)
    ax, (all_rates, all_thresholds) = axes(ax), _mesh(plant)
    for rate in rates:
        costs = _costs(plant, checked(plant, "rate", rate), all_thresholds)
        _curve(ax, all_thresholds, *costs, label=f"P = {rate:g}")
    for threshold in thresholds:
        policy = checked_policy(plant, plant.max_rate, threshold, None)
        _curve(ax, all_rates, *_costs(plant, all_rates, policy.threshold), f"S = {threshold:g}")
    ax.set(xlabel=_THRESHOLD if len(rates) else _RATE, ylabel=_COST, title=_title(plant, "dotted"))
    ax.legend()
    return ax


def cost_contour(
    plant: Plant,
    solutions: Sequence[Solution] = (),
    *,
    start: Sequence[float] | None = None,
    ax: Axes | None = None,
    safety_stock: float | None = None,
) -> Axes:
    """The cost over the box, with each solution's trace drawn from `start`.

    Policies that miss the plant's `min_fill_rate` are hatched.

    Args:
        plant: The machine.
        solutions: As from `solve`. The best of them is marked with a star.
        start: The (rate, threshold) from which the solvers began.
        ax: The axes to draw on; by default new ones.
        safety_stock: The level r to draw at; by default the plant's, or the best if that is free.

    Returns:
        The axes.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant()
        >>> emq.plots.cost_contour(plant, [emq.solve(plant)]).get_xlabel()
        'production rate P'
    """
    plant = _at_one_safety_stock(plant, safety_stock)
    ends: list[Sequence[float]] = [(s.rate, s.threshold) for s in solutions if s.evaluation]
    ax, (rates, thresholds) = axes(ax), _mesh(plant, ends if start is None else [*ends, start])
    costs, missed = _costs(plant, rates, thresholds[:, None])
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
    if (missed > 0).any():
        ax.contourf(rates, thresholds, missed, [0, np.inf], colors="none", hatches=["/"])
    for i, solution in enumerate(solutions):
        points = [(step.rate, step.threshold) for step in solution.trace or [solution]]
        x, y = np.transpose(points if start is None else [tuple(start[:2]), *points])
        ax.plot(x, y, marker=_MARKERS[i % len(_MARKERS)], markersize=4, label=solution.solver)
    if solutions:
        best = min(solutions, key=lambda found: (found.status != "optimal", found.cost_rate))
        ax.plot(best.rate, best.threshold, "k*", markersize=12, label="optimum")
        ax.legend(loc="best", fontsize="small", ncols=1 + len(solutions) // 5)
    ax.set(xlabel=_RATE, ylabel=_THRESHOLD, title=_title(plant, "hatched"))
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
