"""A fit against its data."""

import numpy as np
from matplotlib.axes import Axes

from stlemq_model.logs.fitting import Fit
from stlemq_model.logs.fitting.goodness import at_reference_rate, kaplan_meier

from .canvas import axes


def fitted_survival(fit: Fit, *, unit: str | None = None, ax: Axes | None = None) -> Axes:
    """The fitted survival curve against the data's Kaplan-Meier estimate.

    Where the data have a tail, the share is on a log scale so that it shows, and so is the time if
    its range is wide.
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
    ax, curve = axes(ax), kaplan_meier(at_reference_rate(fit))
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
    if seen[-1] < 0.1:
        ax.set(yscale="log", ylim=(lowest / 2, 1.2))
    ax.set(ylabel="share that lasts longer")
    ax.legend(loc="lower left")
    return ax
