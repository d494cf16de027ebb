"""How well a fit describes its data. The best of four families may still be a poor one."""

import math
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .results import Fit, Sample

MEAN_GAP = 0.1  # relative; for n failures, at least 1 / sqrt(n)
CURVE_GAP = 0.1  # between two survival curves; at least what chance gives one time in twenty
REACH = 3  # the fitted mean, as a multiple of the longest run


class Curve(NamedTuple):
    """The Kaplan-Meier estimate of survival, for those that reached the age `first`."""

    first: float
    times: Array
    survival: Array  # just after each time
    error: Array  # its standard error, by Greenwood's formula

    @property
    def area(self) -> float:
        """The mean time lived between `first` and the last of `times`."""
        return float(np.diff(self.times, prepend=self.first) @ np.append(1, self.survival[:-1]))


def at_reference_rate(fit: Fit) -> Sample:
    """The sample as it would have been had every run been at the reference rate."""
    times, failed, stress, entry = fit.sample
    if stress is None:
        return fit.sample
    factor = np.exp(fit.parameters["stress_exponent"] * stress)
    return Sample(times * factor, failed, None, None if entry is None else entry * factor)


def kaplan_meier(sample: Sample) -> Curve:
    durations = sample.durations
    entry = np.zeros(len(durations)) if sample.entry is None else np.sort(sample.entry)
    # One failure among the first few entrants would halve the whole curve.
    first = float(entry[min(20, len(entry) // 4)])
    times = np.unique(durations[durations > first])
    failures = np.sort(durations[sample.failed])
    deaths = np.searchsorted(failures, times, "right") - np.searchsorted(failures, times, "left")
    at_risk = np.searchsorted(entry, times) - np.searchsorted(np.sort(durations), times)
    survival = np.cumprod(1 - deaths / at_risk)
    variance = np.cumsum(deaths / (at_risk * np.maximum(at_risk - deaths, 1.0)))
    return Curve(first, times, survival, np.maximum(survival, 1 / at_risk) * np.sqrt(variance))


def misfit_warnings(fit: Fit, remedy: str) -> list[str]:
    """`remedy` ends a warning that the family does not suit the data."""
    sample = at_reference_rate(fit)
    curve, events = kaplan_meier(sample), int(sample.failed.sum())
    found = []
    longest = float(sample.durations.max())
    if not sample.failed.all() and fit.mean > REACH * longest:
        lasting = float(fit.survival(np.array([longest]))[0])
        found.append(
            f"The {fit.distribution} fit reaches far beyond the longest run, {longest:.6g}: its "
            f"mean is {fit.mean:.3g}, and {lasting:.1%} of its lives are longer than any that was "
            "seen. Past that age it is a guess."
        )
    if gap := _mean_gap(fit, sample, curve, events) or _curve_gap(fit, curve, events):
        found.append(f"{gap} {remedy}")
    return found


def _mean_gap(fit: Fit, sample: Sample, curve: Curve, events: int) -> str | None:
    if sample.complete:
        fitted, seen, span = fit.mean, float(sample.durations.mean()), ""
    elif curve.first == 0 and curve.survival[-1] < 0.01:  # the data show all but the very end
        fitted, seen, span = fit.mean, curve.area, ""
    else:
        last = curve.times[-1]
        ages = curve.first + (last - curve.first) * np.append(0, np.geomspace(1e-9, 1, 2000))
        survival = fit.survival(ages)
        fitted = float(np.diff(ages) @ (survival[1:] + survival[:-1]) / 2 / survival[0])
        seen, span = curve.area, f" between the ages {curve.first:.4g} and {last:.4g}"
    gap = fitted / seen - 1
    if abs(gap) <= max(MEAN_GAP, 1 / math.sqrt(events)):
        return None
    return (
        f"The {fit.distribution} fit has a mean of {fitted:.4g}{span}, {abs(gap):.0%} "
        f"{'above' if gap > 0 else 'below'} the data's mean of {seen:.4g}. The mean decides "
        "whether the machine keeps up with demand."
    )


def _curve_gap(fit: Fit, curve: Curve, events: int) -> str | None:
    # Halfway between two times, a curve of rounded times is what it would be without rounding.
    ages = (np.append(curve.first, curve.times[:-1]) + curve.times) / 2
    seen, error = np.append(1, curve.survival[:-1]), np.append(0, curve.error[:-1])
    fitted = fit.survival(ages) / fit.survival(np.array([curve.first]))
    allowed = np.maximum(max(CURVE_GAP, 1.36 / math.sqrt(events)), 3 * error)
    worst = int(np.argmax(np.abs(fitted - seen) - allowed))
    if abs(fitted[worst] - seen[worst]) <= allowed[worst]:
        return None
    return (
        f"The {fit.distribution} fit is poor: by it {fitted[worst]:.0%} last longer than "
        f"{ages[worst]:.4g}, but in the data {seen[worst]:.0%} do."
    )
