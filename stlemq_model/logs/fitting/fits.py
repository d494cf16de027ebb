"""Fits to lists of lives and of repair times."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError, brief, suggest

from .arrays import flags, numbers, positive, require_each
from .goodness import at_reference_rate, life_warnings, repair_warnings
from .likelihood import families, fit_family
from .observed import scaled_to_data, weighted_samples
from .results import Fit, Sample, with_warnings

FEW = 10  # failures, below which the intervals are rough
MOST_SAMPLES = 50_000  # in an empirical fit, so that it fits in a plant file


def fit_failure(
    durations: ArrayLike,
    failed: ArrayLike | None = None,
    rates: ArrayLike | None = None,
    distribution: str | None = "weibull",
    *,
    entry: ArrayLike | None = None,
) -> Fit:
    """Fit the time to failure to a log of runs, by maximum likelihood.

    Args:
        durations: The age at which each run ended, in the plant's unit of time.
        failed: True for a run that ended in a failure, false for one that was stopped first
            (right-censored). By default all failed.
        rates: The production rate of each run. With them the stress exponent is fitted too, at a
            reference rate near their geometric mean; a negative estimate is reported and set to 0.
        distribution: "exponential", "weibull", "gamma" or "lognormal"; None takes the best by AIC.
            "observed" scales that best one to the data's mean. Where runs were censored, it is the
            mean of the Kaplan-Meier curve over the ages that were seen.
        entry: The age at which each run was first seen (left truncation). By default 0.

    Returns:
        The fit. Its `to_dict()` is a plant's `failure` table, and its `warnings` say where it
        describes the data poorly.

    Raises:
        InputError: If a value is out of its range, or there are no more failures than parameters.

    Example:
        >>> import stlemq_model as emq
        >>> fit = emq.fit_failure([2.1, 3, 3, 0.9, 3, 1.7, 2.6], failed=[1, 0, 0, 1, 0, 1, 1])
        >>> {key: round(value, 2) for key, value in fit.parameters.items()}
        {'shape': 2.2, 'scale': 3.18}
    """
    require_families(failure=distribution)
    return fit_lives(_sample(durations, failed, entry), distribution, rates)


def fit_lives(
    sample: Sample,
    distribution: str | None,
    rates: ArrayLike | None = None,
    data_mean: float | None = None,
) -> Fit:
    """`data_mean` is the mean life, where the caller knows more of it than the sample shows."""
    observed = distribution == "observed"
    family = None if observed else distribution
    fit = _best(sample, family) if rates is None else _stressed(sample, rates, family)
    data_mean = data_mean or data_mean_of(fit)
    if observed:
        fit = scaled_to_data(fit, data_mean)
    # With censoring, a fit of the right shape may well differ from all time over the failures.
    return with_warnings(fit, *life_warnings(fit, data_mean if sample.complete else None, observed))


def data_mean_of(fit: Fit) -> float | None:
    """The mean of a fit's data at the reference rate, if every time was seen in full."""
    return float(at_reference_rate(fit).durations.mean()) if fit.sample.complete else None


def fit_repair(durations: ArrayLike, distribution: str | None = "lognormal") -> Fit:
    """Fit the repair time to a log of repairs, by maximum likelihood.

    Args:
        durations: How long each repair took, in the plant's unit of time.
        distribution: "exponential", "weibull", "gamma" or "lognormal"; None takes the best of
            them by AIC. "empirical" keeps the durations as they are, and so keeps their mean.
            "observed" gives an empirical table of at most 32 weighted samples, with the mean, the
            second moment and the tail of the durations.

    Returns:
        The fit. Its `to_dict()` is a plant's `repair` table, and its `warnings` say where it
        describes the data poorly.

    Raises:
        InputError: If a duration is not positive, or there are no more of them than parameters.

    Example:
        >>> import stlemq_model as emq
        >>> fit = emq.fit_repair([0.5, 1, 1, 2, 4, 0.25])
        >>> fit.distribution, round(fit.parameters["median"], 3)
        ('lognormal', 1.0)
    """
    require_families(repair=distribution)
    sample = _sample(durations, None, None)
    if distribution in ("empirical", "observed"):
        return _empirical(sample, weighted=distribution == "observed")
    fit = _best(sample, distribution)
    return with_warnings(fit, *repair_warnings(fit))


def require_families(failure: object = None, repair: object = None) -> None:
    for_lives = [*families(), "observed"]
    for name, known in ((failure, for_lives), (repair, [*for_lives, "empirical"])):
        if name is not None and str(name) not in known:
            hint = suggest(name, known)
            if str(name) == "empirical":
                hint = "is for repair times only; 'observed' gives a life the data's mean"
            raise InputError(f"distribution = {brief(name)}: {hint}")


def _sample(durations: ArrayLike, failed: ArrayLike | None, entry: ArrayLike | None) -> Sample:
    times = positive("durations", durations)
    count = len(times)
    ended = np.ones(count, bool) if failed is None else flags("failed", failed, count, "durations")
    if count and not ended.any():
        raise InputError(
            f"failed: none of the {count} runs ended in a failure, so there is no failure "
            "time to fit; the log only shows that the machine outlasts these runs"
        )
    if entry is None:
        return Sample(times, ended)
    ages = numbers("entry", entry, count)
    rule = "must be at least 0 and less than its duration, the age at which the run ended"
    require_each("entry", ages, (ages >= 0) & (ages < times), rule)
    return Sample(times, ended, entry=ages if ages.any() else None)


def _stressed(sample: Sample, rates: ArrayLike, distribution: str | None) -> Fit:
    """A fit with the stress exponent, where the data allow one."""
    speeds = positive("rates", rates, len(sample.durations))
    if len(np.unique(speeds[sample.failed])) < 2:
        who = "All runs" if len(np.unique(speeds)) < 2 else "All failures"
        note = f"{who} were at one rate, so the stress exponent cannot be estimated."
        return with_warnings(_best(sample, distribution), note)

    reference = float(f"{math.exp(np.log(speeds).mean()):.6g}")
    fit = _best(sample._replace(stress=np.log(speeds / reference)), distribution)
    exponent, (low, high) = fit.parameters["stress_exponent"], fit.intervals["stress_exponent"]
    if exponent >= 0:
        if high - low > 3:
            note = f"The stress exponent is barely determined (95%: {low:.3g} to {high:.3g})."
            fit = with_warnings(fit, f"{note} Log runs at rates that differ more, or leave it out.")
        return replace(fit, parameters=fit.parameters | {"reference_rate": reference})
    note = (
        f"The stress exponent came out at {exponent:.3g} (95%: {low:.3g} to {high:.3g}), as if "
        "running faster made the machine last longer. The model has no such effect, so it is 0."
    )
    flat = with_warnings(_best(sample, distribution), note)
    stress = {"stress_exponent": 0.0, "reference_rate": reference}
    return replace(flat, parameters=flat.parameters | stress)


def _best(sample: Sample, wanted: str | None) -> Fit:
    """The wanted family, ranked among the others."""
    fits, problems = {}, {}
    for name in families():
        try:
            fits[name] = fit_family(name, sample)
        except InputError as error:
            problems[name] = error
    if wanted in problems or not fits:
        raise problems[wanted or "exponential"]
    ranking = dict(sorted(((name, fit.aic) for name, fit in fits.items()), key=lambda row: row[1]))
    fit = replace(fits[wanted or next(iter(ranking))], ranking=ranking)
    for name, problem in problems.items():
        fit = with_warnings(fit, f"The {name} family is not ranked: {problem}.")
    if (events := int(sample.failed.sum())) < FEW:
        fit = with_warnings(fit, f"With only {events} events the intervals and AICs are rough.")
    return fit


def _empirical(sample: Sample, weighted: bool) -> Fit:
    times, warnings, ranking = np.sort(sample.durations), [], {}
    if not len(times):
        raise InputError("too little data: there are no durations")
    with suppress(InputError):
        ranking = _best(sample, None).ranking
    if not weighted and len(times) > MOST_SAMPLES:
        warnings.append(
            f"The {len(times):,} repairs were reduced to {MOST_SAMPLES:,} samples with the same "
            "mean, so that a plant file can hold them."
        )
        times = _slice_means(times, MOST_SAMPLES)
    if len(times) < FEW:
        warnings.append(
            f"With only {len(times)} repairs, longer ones than these are to be expected."
        )
    parameters = weighted_samples(times) if weighted else {"samples": times.tolist()}
    return Fit("empirical", parameters, {}, math.nan, math.nan, ranking, warnings, sample)


def _slice_means(ordered: Array, count: int) -> Array:
    """The means of `count` slices of equal probability."""
    edges = np.linspace(0, len(ordered), count + 1)
    sums = np.interp(edges, np.arange(len(ordered) + 1), np.append(0, np.cumsum(ordered)))
    return np.asarray(np.diff(sums) / np.diff(edges))
