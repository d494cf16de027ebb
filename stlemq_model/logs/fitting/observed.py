"""Distributions that follow the data in what a policy rests on.

Maximum likelihood serves the many short times. The backlog rests on the mean life, and on the
second moment and the tail of the repair time.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import FAILURES
from stlemq_model.core.thinning import thin

from .goodness import at_reference_rate, kaplan_meier, mean_lived
from .results import Fit, with_warnings

MOST_POINTS = 32  # of an observed repair time
_LONGEST_KEPT = 2  # of those points, the longest repairs as they are
_WIDEST_SCALING = 1e3


def scaled_to_data(fit: Fit, data_mean: float | None) -> Fit:
    """The fit with the scale that gives it `data_mean`.

    Without one, lives were censored or seen late. The fit then gets the mean of the Kaplan-Meier
    curve over the ages that were seen, since the data say nothing of the others.
    """
    if data_mean is not None:
        return _scaled(fit, data_mean / fit.mean)
    curve = kaplan_meier(at_reference_rate(fit))

    def gap(log_factor: float) -> float:
        return mean_lived(_scaled(fit, math.exp(log_factor)), curve) - curve.area

    for factor in np.geomspace(1.1, _WIDEST_SCALING, 20):
        reach = math.log(factor)
        if gap(-reach) <= 0 <= gap(reach):
            return _scaled(fit, math.exp(optimize.brentq(gap, -reach, reach)))
    return with_warnings(fit, "No scale gives the fit the data's mean, so it was not scaled.")


def _scaled(fit: Fit, factor: float) -> Fit:
    key = str(FAILURES[fit.distribution].scale_key)
    low, high = fit.intervals[key]
    return replace(
        fit,
        parameters=fit.parameters | {key: factor * fit.parameters[key]},
        intervals=fit.intervals | {key: (factor * low, factor * high)},
        scaled_by=factor,
    )


def weighted_samples(repairs: Array) -> dict[str, Any]:
    """The keys of a short empirical table with the first three moments and the tail of `repairs`.

    A weight is the number of repairs that its sample stands for.
    """
    times, counts = np.unique(repairs, return_counts=True)
    weights = counts.astype(float)
    if len(times) > MOST_POINTS:
        body, longest = slice(-_LONGEST_KEPT), slice(-_LONGEST_KEPT, None)
        groups = (MOST_POINTS - _LONGEST_KEPT) // 2  # each becomes two points
        fewer_times, their_weights = thin(times[body], weights[body], groups)
        times = np.append(fewer_times, times[longest])
        weights = np.append(their_weights, weights[longest])
    return {"samples": _rounded(times), "weights": _rounded(weights)}


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in values]
