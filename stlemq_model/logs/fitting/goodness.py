"""How well a fit describes its data. The best of the families may still be a poor one."""

import math
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .results import Fit, Sample, random_time

MEAN_GAP = 0.1  # relative; for n failures, at least 1 / sqrt(n)
CURVE_GAP = 0.1  # between two survival curves; at least what chance gives one time in twenty
REACH = 3  # the fitted mean, as a multiple of the longest run
# The factor between a fit's second moment or tail and the data's that draws a warning: what chance
# explains, within these limits. Beyond the larger one the promise is off, whatever the cause.
LEAST_FACTOR, MOST_FACTOR = 1.3, 2.0
TAIL = 0.05  # the share of the repairs that make up the tail
SLIGHT_TAIL = 0.02  # a tail with a smaller share of all repair time does not matter
_OBSERVED = "--distribution observed (distribution='observed')"


class KaplanMeier(NamedTuple):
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


def kaplan_meier(sample: Sample) -> KaplanMeier:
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
    return KaplanMeier(
        first, times, survival, np.maximum(survival, 1 / at_risk) * np.sqrt(variance)
    )


def mean_lived(fit: Fit, curve: KaplanMeier) -> float:
    """The fit's counterpart of `curve.area`."""
    time = random_time(fit)
    ages = np.array([curve.first, curve.times[-1]]) / time.unit
    # E[min(T, age)] and E[(T - age)+] give the same difference. The smaller loses fewer digits.
    surviving = time.tail(0, ages)
    before, beyond = time.partial(1, ages)[0] + ages * surviving, time.excess(1, ages)
    area = before[1] - before[0] if before[1] < beyond[0] else beyond[0] - beyond[1]
    return float(time.unit * area / surviving[0]) if surviving[0] else 0.0


def life_warnings(fit: Fit, data_mean: float | None, scaled: bool) -> list[str]:
    """`data_mean` is the one that the user is shown, if any. A `scaled` fit has the right mean."""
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
    check = "Check whether the log mixes machines or causes, or counts idle time as life."
    if not scaled and (gap := _mean_gap(fit, curve, events, data_mean)):
        found.append(f"{gap} {check} {_OBSERVED} scales the fit to the data's mean.")
    elif gap := _curve_gap(fit, curve, events):
        found.append(f"{gap} {check}")
    return found


def repair_warnings(fit: Fit) -> list[str]:
    repairs, curve = fit.sample.durations, kaplan_meier(fit.sample)
    count, mean = len(repairs), float(repairs.mean())
    gaps = [
        _mean_gap(fit, curve, count, mean) or _curve_gap(fit, curve, count),
        _second_moment_gap(fit, repairs) or _tail_gap(fit, repairs),
    ]
    remedy = f"{_OBSERVED} follows the repairs in a short table, and 'empirical' keeps them all."
    return [" ".join([*filter(None, gaps), remedy])] if any(gaps) else []


def _mean_gap(fit: Fit, curve: KaplanMeier, events: int, data_mean: float | None) -> str | None:
    sees_all_ages = curve.first == 0 and curve.survival[-1] < 0.01
    fitted = fit.mean if sees_all_ages else mean_lived(fit, curve)
    gap = fitted / (data_mean or curve.area) - 1
    if abs(gap) <= max(MEAN_GAP, 1 / math.sqrt(events)):
        return None
    if data_mean:
        side = "above" if gap > 0 else "below"
        finding = f"has a mean of {fitted:.4g}, {abs(gap):.0%} {side} the data's mean"
        finding += f" of {data_mean:.4g}"
    else:  # a second figure for the data's mean would only confuse
        side = "longer" if gap > 0 else "shorter"
        finding = (
            f"has lives that are on average {abs(gap):.0%} {side} than by the data's Kaplan-Meier "
            f"curve, between the ages {curve.first:.4g} and {curve.times[-1]:.4g}"
        )
    return (
        f"The {fit.distribution} fit {finding}. The mean decides whether the machine keeps up "
        "with demand."
    )


def _second_moment_gap(fit: Fit, repairs: Array) -> str | None:
    if len(repairs) < 1 / TAIL or not (ratio := _excess_ratio(fit, repairs, 2, 0.0)):
        return None
    return (
        f"The second moment of the {fit.distribution} fit is {ratio:.2g} times the data's, and "
        "the backlog grows with it."
    )


def _tail_gap(fit: Fit, repairs: Array) -> str | None:
    long = float(np.quantile(repairs, 1 - TAIL))
    if (repairs > long).sum() < 5 or not (ratio := _excess_ratio(fit, repairs, 1, long)):
        return None
    if max(ratio, 1) * np.maximum(repairs - long, 0).sum() < SLIGHT_TAIL * repairs.sum():
        return None
    return (
        f"The tail of the {fit.distribution} fit has {ratio:.2g} times the data's repair time "
        f"beyond {long:.4g}, and such long repairs cause the shortages."
    )


def _excess_ratio(fit: Fit, repairs: Array, power: int, beyond: float) -> float | None:
    """The fit's mean of (repair - beyond)+ ^ power over the data's, if that is far from 1."""
    time = random_time(fit)
    with np.errstate(all="ignore"):
        moments = np.ravel(time.excesses(2 * power, np.array([beyond / time.unit])))
        seen = np.mean((np.maximum(repairs - beyond, 0) / time.unit) ** power)
        ratio = max(float(moments[power] / seen), 1e-9)
        error = np.sqrt((moments[2 * power] / moments[power] ** 2 - 1) / len(repairs))
    allowed = max(LEAST_FACTOR, np.fmin(1 + 3 * error, MOST_FACTOR))
    return None if 1 / allowed <= ratio <= allowed else ratio


def _curve_gap(fit: Fit, curve: KaplanMeier, events: int) -> str | None:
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
