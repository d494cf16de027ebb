"""Failure and repair distributions from a plant's records, by maximum likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, stats

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import FAILURES
from stlemq_model.core.errors import InputError, brief, suggest
from stlemq_model.core.results import table
from stlemq_model.core.schema import read_table

# Each family in SciPy, and the plant file's name for its shape.
_FAMILIES: dict[str, tuple[Any, str | None]] = {
    "exponential": (stats.expon, None),
    "weibull": (stats.weibull_min, "shape"),
    "gamma": (stats.gamma, "shape"),
    "lognormal": (stats.lognorm, "sigma"),
}
_Z = 1.959963984540054  # for 95% intervals
FEW = 10  # failures, below which the intervals are rough


class Sample(NamedTuple):
    durations: Array
    failed: NDArray[np.bool_]
    stress: Array | None = None  # log(rate / reference_rate), where the exponent is fitted


@dataclass(frozen=True)
class Fit:
    """A fitted distribution. `to_dict()` is a [failure] or [repair] table for a plant."""

    distribution: str
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]  # 95%, from the observed information
    log_likelihood: float
    aic: float
    ranking: dict[str, float]  # the AIC of every family that could be fitted, best first
    warnings: list[str]
    sample: Sample = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {"distribution": self.distribution, **self.parameters}

    def __str__(self) -> str:
        rows = [(k, v, *self.intervals.get(k, ("", ""))) for k, v in self.parameters.items()]
        ranks = [
            (name, aic, aic - min(self.ranking.values())) for name, aic in self.ranking.items()
        ]
        estimates = table([(self.distribution, "estimate", "95% low", "95% high"), *rows])
        return f"{estimates}\n\n{table([('family', 'AIC', 'above best'), *ranks])}"


def fit_failure(
    durations: ArrayLike,
    failed: ArrayLike | None = None,
    rates: ArrayLike | None = None,
    distribution: str | None = "weibull",
) -> Fit:
    """Fit the time to failure to a log of runs. `distribution=None` takes the best by AIC.

    `failed` is true for a run that ended in a failure, and false for one that reached its
    threshold (right-censored); by default all failed. With `rates`, the production rate of each
    run, the stress exponent is fitted too.
    """
    times = _positive("durations", durations)
    ended = np.ones(len(times), dtype=bool) if failed is None else _flags(failed, len(times))
    if len(times) and not ended.any():
        raise InputError(
            f"failed: none of the {len(times)} runs ended in a failure, so there is no failure "
            "time to fit; the log only shows that the machine outlasts these runs"
        )
    sample = Sample(times, ended)
    if rates is None:
        return _best(sample, distribution)
    speeds = _positive("rates", rates, len(times))
    if len(np.unique(speeds[ended])) < 2:
        who = "All runs" if len(np.unique(speeds)) < 2 else "All failures"
        note = f"{who} were at one rate, so the stress exponent cannot be estimated."
        return _with_warning(_best(sample, distribution), note)

    reference = float(f"{stats.gmean(speeds):.6g}")
    fit = _best(sample._replace(stress=np.log(speeds / reference)), distribution)
    exponent, (low, high) = fit.parameters["stress_exponent"], fit.intervals["stress_exponent"]
    if exponent >= 0:
        if high - low > 3:
            note = f"The stress exponent is barely determined (95%: {low:.3g} to {high:.3g})."
            fit = _with_warning(fit, f"{note} Log runs at rates that differ more, or leave it out.")
        return replace(fit, parameters=fit.parameters | {"reference_rate": reference})
    note = (
        f"The stress exponent came out at {exponent:.3g} (95%: {low:.3g} to {high:.3g}), as if "
        "running faster made the machine last longer. The model has no such effect, so it is 0."
    )
    flat = _with_warning(_best(sample, distribution), note)
    stress = {"stress_exponent": 0.0, "reference_rate": reference}
    return replace(flat, parameters=flat.parameters | stress)


def fit_repair(durations: ArrayLike, distribution: str | None = "lognormal") -> Fit:
    """Fit the repair time to a log of repairs. `distribution=None` takes the best by AIC."""
    return fit_failure(durations, distribution=distribution)


def _array(values: ArrayLike) -> NDArray[Any]:
    try:
        return np.asarray(values)
    except ValueError:  # ragged
        return np.asarray(values, dtype=object)


def _positive(name: str, values: ArrayLike, length: int | None = None) -> Array:
    array = _array(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise InputError(f"{name} = {brief(values)}: must be a list of numbers")
    if length not in (None, len(array)):
        raise InputError(f"{name} has {len(array)} entries, but durations has {length}")
    for i in np.flatnonzero(~(np.isfinite(array) & (array > 0)))[:1]:
        raise InputError(f"{name}[{i}] = {array[i]}: must be a finite number greater than 0")
    return array.astype(float)


def _flags(values: ArrayLike, length: int) -> NDArray[np.bool_]:
    array = _array(values)
    if array.shape != (length,):
        raise InputError(f"failed has {array.size} entries, but durations has {length}")
    for i, value in enumerate(array.tolist()):
        if value not in (0, 1):
            raise InputError(f"failed[{i}] = {brief(value)}: must be True, False, 1 or 0")
    return array.astype(bool)


def _with_warning(fit: Fit, warning: str) -> Fit:
    return replace(fit, warnings=[*fit.warnings, warning])


def _best(sample: Sample, wanted: str | None) -> Fit:
    """The wanted family, ranked among the others."""
    if wanted is not None and str(wanted) not in _FAMILIES:
        raise InputError(f"distribution = {brief(wanted)}: {suggest(wanted, _FAMILIES)}")
    fits, problems = {}, {}
    for name in _FAMILIES:
        try:
            fits[name] = _fit(name, sample)
        except InputError as error:
            problems[name] = error
    if wanted in problems or not fits:
        raise problems[wanted or "exponential"]
    ranking = dict(sorted(((name, fit.aic) for name, fit in fits.items()), key=lambda row: row[1]))
    fit = replace(fits[wanted or next(iter(ranking))], ranking=ranking)
    for name, problem in problems.items():
        fit = _with_warning(fit, f"The {name} family is not ranked: {problem}.")
    if (events := int(sample.failed.sum())) < FEW:
        fit = _with_warning(fit, f"With only {events} events the intervals and AICs are rough.")
    return fit


def _fit(name: str, sample: Sample) -> Fit:
    (family, shape_key), (times, failed, stress) = _FAMILIES[name], sample
    keys = [k for k in (shape_key, FAILURES[name].scale_key) if k]
    keys += ["stress_exponent"] * (stress is not None)
    if (events := int(failed.sum())) <= len(keys):
        raise InputError(
            f"too little data: a {name} fit needs at least {len(keys) + 1} complete durations "
            f"(failures or repairs), and there are {events}"
        )
    # Unknowns near 0 and 1 in size, whatever the unit of time and the spread of the rates.
    unit = float(times.sum() / events)
    spread = 1.0 if stress is None else float(stress.std())

    def loss(x: Array) -> float:
        shape, log_scale = ([np.exp(x[0])], x[1]) if shape_key else ([], x[0])
        log_scales = log_scale - (0 * times if stress is None else x[-1] * stress / spread)
        y = times / unit * np.exp(-log_scales)
        value = (family.logpdf(y[failed], *shape) - log_scales[failed]).sum()
        value += family.logsf(y[~failed], *shape).sum()
        return float(-value / events) if np.isfinite(value) else 1e300

    x, value, hessian = _minimise(loss, len(keys))
    if np.abs(x).max() > 25 or not np.linalg.eigvalsh(hessian)[0] > 1e-7:
        raise InputError(f"the {name} likelihood has no maximum: the durations vary too little")
    errors = np.sqrt(np.diag(np.linalg.inv(hessian * events)))

    def natural(key: str, z: float) -> float:
        if key == "stress_exponent":
            return z / spread
        return math.exp(min(z, 600)) * (1.0 if key == shape_key else unit)

    rows = list(zip(keys, x.tolist(), errors.tolist(), strict=True))
    parameters = {key: natural(key, z) for key, z, _ in rows}
    intervals = {key: (natural(key, z - _Z * e), natural(key, z + _Z * e)) for key, z, e in rows}
    own = {key: parameters[key] for key in keys if key != "stress_exponent"}
    read_table(FAILURES[name], {"distribution": name, **own}, f"the fitted {name}")
    log_likelihood = -events * (value + math.log(unit))
    aic = 2 * len(keys) - 2 * log_likelihood
    return Fit(name, parameters, intervals, log_likelihood, aic, {}, [], sample)


def _minimise(loss: Callable[[Array], float], size: int) -> tuple[Array, float, Array]:
    """The minimum, its value, and the Hessian there."""
    bounds = [(-30, 30)] * size
    with np.errstate(all="ignore"):
        # The simplex is not thrown by the likelihood's cliffs; BFGS then adds the last digits.
        simplex = np.vstack([np.zeros(size), np.eye(size) / 2])
        settings = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-8, "maxfev": 2000}
        x = optimize.minimize(
            loss, simplex[0], method="Nelder-Mead", bounds=bounds, options=settings
        ).x
        x = optimize.minimize(loss, x, method="BFGS", jac="3-point", options={"gtol": 1e-9}).x
        steps = 1e-4 * np.eye(size)
        hessian = [
            [loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for b in steps]
            for a in steps
        ]
        return x, loss(x), np.nan_to_num(np.array(hessian) / 4e-8)
