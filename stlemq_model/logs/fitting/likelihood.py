"""The maximum-likelihood fit of one family, with right censoring and left truncation."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import FAILURES, Distribution
from stlemq_model.core.errors import InputError
from stlemq_model.core.schema import read_table

from .results import Fit, Sample

Loss = Callable[[Array], float]
_Z = 1.959963984540054  # for 95% intervals
_LIMIT = 200  # on the logarithm of a scale, against the data's
_IMPOSSIBLE = 1e300  # the loss where the likelihood is 0, or cannot be computed
_ROUGH = 4000  # durations that are enough to find the neighbourhood of the maximum


class _Group(NamedTuple):
    """Times that enter the likelihood in one way, with equal ones counted once."""

    log_times: Array
    stress: Array | float
    counts: Array

    def total(self, term: Callable[[Array], Array], log_scale: float, exponent: float) -> float:
        """The sum of a function of w = log(time / scale), at the reference rate."""
        if not len(self.counts):
            return 0.0
        return float(self.counts @ term(self.log_times + exponent * self.stress - log_scale))

    def thinned(self) -> "_Group":
        """Evenly spaced ones of the sorted times, each standing for its neighbours."""
        size = len(self.counts)
        if size <= _ROUGH:
            return self
        firsts = np.linspace(0, size, _ROUGH, endpoint=False).astype(int)
        middles = firsts + size // (2 * _ROUGH)
        stress = self.stress[middles] if isinstance(self.stress, np.ndarray) else self.stress
        return _Group(self.log_times[middles], stress, np.add.reduceat(self.counts, firsts))


class _Groups(NamedTuple):
    failures: _Group
    survivors: _Group
    entrants: _Group


def families() -> list[str]:
    """The distributions that can be fitted: those of a life that have a scale."""
    return [name for name, family in FAILURES.items() if family.scale_key]


def fit_family(name: str, sample: Sample) -> Fit:
    """Raises InputError with the reason if the family has no fit that a plant could hold."""
    family, (times, failed, stress, entry) = FAILURES[name], sample
    scale_key = str(family.scale_key)
    keys = [*_shape_keys(family), scale_key] + ["stress_exponent"] * (stress is not None)
    if (events := int(failed.sum())) <= len(keys):
        raise InputError(
            f"too little data: a {name} fit needs at least {len(keys) + 1} complete durations "
            f"(failures or repairs), and there are {events}"
        )
    # Unknowns near 0 and 1 in size, whatever the unit of time and the spread of the rates.
    unit = float(times.sum() / events)
    spread = 1.0 if stress is None else float(stress.std())
    ages = np.zeros(len(times)) if entry is None else entry
    groups = _Groups._make(
        _group(values[chosen] / unit, None if stress is None else stress[chosen] / spread)
        for values, chosen in ((times, failed), (times, ~failed), (ages, ages > 0))
    )
    rough = _loss(name, keys, _Groups._make(group.thinned() for group in groups))
    x, value, hessian = _minimise(rough, _loss(name, keys, groups), len(keys))
    at_an_edge = np.abs(x).max() > 0.9 * _LIMIT or np.abs(hessian).max() > math.sqrt(_IMPOSSIBLE)
    if at_an_edge or not np.linalg.eigvalsh(hessian)[0] > 1e-7:
        alike = times[failed].std() < 0.01 * times[failed].mean()
        reason = "the durations vary too little" if alike else "the data do not fix its parameters"
        raise InputError(f"the {name} likelihood has no maximum: {reason}")
    errors = np.sqrt(np.diag(np.linalg.inv(hessian * events)))

    def natural(key: str, z: float) -> float:
        if key == "stress_exponent":
            return z / spread
        return math.exp(min(z, 600)) * (unit if key == scale_key else 1.0)

    rows = list(zip(keys, x.tolist(), errors.tolist(), strict=True))
    parameters = {key: natural(key, z) for key, z, _ in rows}
    intervals = {key: (natural(key, z - _Z * e), natural(key, z + _Z * e)) for key, z, e in rows}
    _require_storable(name, parameters, sample)
    log_likelihood = -events * value - float(np.log(times[failed]).sum())
    aic = 2 * len(keys) - 2 * log_likelihood
    return Fit(name, parameters, intervals, log_likelihood, aic, {}, [], sample)


def _shape_keys(family: type[Distribution]) -> list[str]:
    """A family's own keys beside its scale. Each is searched among the positive numbers."""
    own = [key for key in family.model_fields if key not in Distribution.model_fields]
    return [key for key in own if key != family.scale_key]


def _loss(name: str, keys: list[str], groups: _Groups) -> Loss:
    """The negative log likelihood per failure, at the logarithms of the shapes and the scale."""
    family, events = FAILURES[name], groups.failures.counts.sum()
    shape_keys = _shape_keys(family)
    # A search may try shapes that no plant could hold, so they are not validated.
    member = family.model_construct(None, **{"distribution": name, str(family.scale_key): 1.0})

    def loss(x: Array) -> float:
        if np.abs(x).max() > 1.1 * _LIMIT:
            return _IMPOSSIBLE
        named = dict(zip(keys, x, strict=True))
        time = member.model_copy(update={key: np.exp(named[key]) for key in shape_keys})
        at = named[str(family.scale_key)], named.get("stress_exponent", 0.0)
        value = groups.failures.total(time.log_density_at, *at)
        value += groups.survivors.total(time.log_survival, *at)
        value -= groups.entrants.total(time.log_survival, *at)  # only those that lasted were seen
        return float(-value / events) if math.isfinite(value) else _IMPOSSIBLE

    return loss


def _group(times: Array, stress: Array | None) -> _Group:
    if stress is None:
        distinct, counts = np.unique(times, return_counts=True)
        return _Group(np.log(distinct), 0.0, counts.astype(float))
    order = np.lexsort((times, stress))
    return _Group(np.log(times[order]), stress[order], np.ones(len(times)))


def _require_storable(name: str, parameters: dict[str, float], sample: Sample) -> None:
    own = {key: v for key, v in parameters.items() if key != "stress_exponent"}
    try:
        read_table(FAILURES[name], {"distribution": name, **own}, name)
    except InputError as error:
        failures = sample.durations[sample.failed]
        if failures.std() < 0.05 * failures.mean():
            raise InputError(f"the durations vary too little for a {name} fit") from None
        raise InputError(f"its best fit is beyond what a plant may hold ({error})") from None


def _minimise(rough: Loss, loss: Loss, size: int) -> tuple[Array, float, Array]:
    """The minimum of `loss`, its value, and the Hessian there. `rough` is a cheap likeness."""
    bounds = [(-_LIMIT, _LIMIT)] * size
    with np.errstate(all="ignore"):
        # The simplex is not thrown by the likelihood's cliffs; BFGS then adds the last digits.
        simplex = np.vstack([np.zeros(size), np.eye(size) / 2])
        settings = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-8, "maxfev": 2000}
        x = optimize.minimize(
            rough, simplex[0], method="Nelder-Mead", bounds=bounds, options=settings
        ).x
        x = optimize.minimize(loss, x, method="BFGS", jac="3-point", options={"gtol": 1e-9}).x
        steps = 1e-4 * np.eye(size)
        hessian = [
            [loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for b in steps]
            for a in steps
        ]
        return x, loss(x), np.nan_to_num(np.array(hessian) / 4e-8)
