"""What a fit is made from, and what it gives."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import FAILURES, REPAIRS, Distribution
from stlemq_model.core.results import table


class Sample(NamedTuple):
    durations: Array
    failed: NDArray[np.bool_]
    stress: Array | None = None  # log(rate / reference_rate), where the exponent is fitted
    entry: Array | None = None  # the age at which each run was first seen

    @property
    def complete(self) -> bool:
        """Whether every duration was seen from its beginning to its end."""
        return bool(self.failed.all()) and self.entry is None


@dataclass(frozen=True)
class Fit:
    """A fitted distribution, as `fit_failure` and `fit_repair` return it.

    Attributes:
        distribution: The family's name.
        parameters: Its keys in a plant file, in the data's unit of time.
        intervals: 95% Wald intervals from the observed information, on the log scale for positive
            parameters.
        log_likelihood: At the maximum; NaN for "empirical".
        aic: Akaike's criterion; lower is better.
        ranking: The AIC of every family that could be fitted, best first.
        warnings: Reasons to distrust the fit, in plain words.
        scaled_by: The factor by which "observed" scaled a life to the data's mean, or else 1. The
            likelihood and the AICs are those before the scaling.
    """

    distribution: str
    parameters: dict[str, Any]
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    aic: float
    ranking: dict[str, float]
    warnings: list[str]
    sample: Sample = field(repr=False, compare=False)
    scaled_by: float = 1.0

    @property
    def mean(self) -> float:
        """The fitted mean time; with a stress exponent, at the reference rate."""
        time = random_time(self)
        return time.unit * time.moment(1)

    def survival(self, times: Array) -> Array:
        """The fitted share that lasts longer than each of `times`."""
        time = random_time(self)
        return time.partial(0, np.asarray(times) / time.unit)[1]

    def to_dict(self) -> dict[str, Any]:
        """A `failure` or `repair` table for a plant."""
        return {"distribution": self.distribution, **self.parameters}

    def __str__(self) -> str:
        if self.distribution == "empirical":
            estimates = f"empirical: {len(self.parameters['samples']):,} samples"
            if "weights" in self.parameters:
                estimates += f", weighted to stand for {len(self.sample.durations):,} repairs"
        else:
            rows = [(k, v, *self.intervals.get(k, ("", ""))) for k, v in self.parameters.items()]
            estimates = table([(self.distribution, "estimate", "95% low", "95% high"), *rows])
        if f"{self.scaled_by:.4g}" != "1":
            estimates += f"\nThe best fit was scaled by {self.scaled_by:.4g} to the data's mean."
        if not self.ranking:
            return estimates
        best = min(self.ranking.values())
        ranks = [(name, aic, aic - best) for name, aic in self.ranking.items()]
        return f"{estimates}\n\n{table([('family', 'AIC', 'above best'), *ranks])}"


def random_time(fit: Fit) -> Distribution:
    return (REPAIRS | FAILURES)[fit.distribution](**fit.to_dict())


def with_warnings(fit: Fit, *texts: str) -> Fit:
    return replace(fit, warnings=[*fit.warnings, *texts])
