"""Both fits of a machine, from the times at which it stopped and started again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stlemq_model.core.errors import InputError
from stlemq_model.core.results import table

from .fits import fit_lives, fit_repair, require_families
from .history import History, history_from_times
from .results import Fit, Sample


@dataclass(frozen=True)
class StopsFit:
    """A machine's life and repair time, as `fit_stops` returns them.

    Attributes:
        failure: The fit of the lives, as from `fit_failure`.
        repair: The fit of the unplanned stops, as from `fit_repair`.
        unit: The unit of every time here.
        stops: The number of unplanned stops, after merging.
        planned_stops: The number of the others.
        mean_up_time: All lives, over the number of failures that end them.
        mean_repair_time: The mean length of an unplanned stop.
        notes: What was merged or left out, and which time counts as life.
        warnings: Reasons to distrust the result, with those of both fits.
    """

    failure: Fit
    repair: Fit
    unit: str
    stops: int
    planned_stops: int
    mean_up_time: float
    mean_repair_time: float
    notes: list[str] = field(repr=False)
    warnings: list[str]

    @property
    def availability(self) -> float:
        """Up time as a share of up time and repair time, in the data."""
        return self.mean_up_time / (self.mean_up_time + self.mean_repair_time)

    @property
    def fitted_availability(self) -> float:
        """The same share, from the means of the two fits."""
        return self.failure.mean / (self.failure.mean + self.repair.mean)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, in which `failure` and `repair` are tables for a plant."""
        return {
            "unit": self.unit,
            "stops": self.stops,
            "planned_stops": self.planned_stops,
            "mean_up_time": self.mean_up_time,
            "mean_repair_time": self.mean_repair_time,
            "availability": self.availability,
            "fitted_mean_up_time": self.failure.mean,
            "fitted_mean_repair_time": self.repair.mean,
            "fitted_availability": self.fitted_availability,
            "failure": self.failure.to_dict(),
            "repair": self.repair.to_dict(),
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def __str__(self) -> str:
        means = [
            ("", "data", "fit"),
            (f"mean life ({self.unit})", self.mean_up_time, self.failure.mean),
            (f"mean repair ({self.unit})", self.mean_repair_time, self.repair.mean),
            ("availability", self.availability, self.fitted_availability),
        ]
        fits = f"Life:\n{self.failure}", f"Repair:\n{self.repair}"
        return "\n\n".join(["\n".join(self.notes), table(means), *fits])


def fit_stops(
    start: ArrayLike | Sequence[Any],
    end: ArrayLike | Sequence[Any],
    planned: ArrayLike | None = None,
    unit: str = "hours",
    *,
    shifts: str | Sequence[str] | None = None,
    failure: str | None = None,
    repair: str | None = None,
    distribution: str | None = None,
) -> StopsFit:
    """Fit the life and the repair time of one machine to a log of its stops.

    Stops may come in any order. Those that touch or overlap are one stop, and one of no length is
    left out. A life is the time between two stops.

    Args:
        start: When each stop began: datetimes, as from pandas or NumPy, timedeltas from a common
            origin, or numbers in `unit`.
        end: When each ended, in the same form.
        planned: True for a stop that ends a life without a failure, and is no repair.
        unit: The unit of the results: "seconds", "minutes", "hours", "days", "weeks" or "years".
        shifts: The only time that counts towards a life, such as "Mon-Fri 06:00-22:00", on the
            datetimes' own clock. By default all time does.
        failure: The life's family, as in `fit_failure`; by default the best by AIC.
        repair: The repair time's family, as in `fit_repair`; by default the best by AIC.
        distribution: The family of both, where those two do not name one. "observed" gives the
            life the mean `mean_up_time`, and the repair time the data's own shape.

    Returns:
        The two fits as `failure` and `repair`, the data's own means, and `warnings`.

    Raises:
        InputError: If a time is missing, a stop ends before it starts, or there are too few stops.

    Example:
        >>> import stlemq_model as emq
        >>> fit = emq.fit_stops(start=[0, 10, 11, 30, 45, 80], end=[1, 12, 13, 32, 46, 83])
        >>> fit.stops, fit.mean_up_time, fit.mean_repair_time
        (5, 18.25, 2.0)
        >>> plant = emq.paper.plant().replace({"failure": fit.failure.to_dict()})
    """
    failure, repair = chosen_families(distribution, failure, repair)
    return fit_history(history_from_times(start, end, planned, unit, shifts), failure, repair)


def chosen_families(
    both: str | None, failure: str | None, repair: str | None
) -> tuple[str | None, str | None]:
    """The families of the life and of the repair time, checked."""
    failure, repair = failure or (None if both == "empirical" else both), repair or both
    require_families(failure, repair)
    return failure, repair


def data_means(history: History) -> dict[str, Any]:
    """What the stops say without any fit."""
    failures, repairs = int(history.failed.sum()), history.repairs
    return {
        "stops": len(repairs),
        "planned_stops": history.planned_stops,
        "mean_up_time": float(history.lives.sum() / failures) if failures else math.nan,
        "mean_repair_time": float(repairs.mean()) if len(repairs) else math.nan,
    }


def fit_history(history: History, failure: str | None, repair: str | None) -> StopsFit:
    lived = history.lives > 0  # only shifts and idle time make a life of no length
    if (failures := int(history.failed[lived].sum())) < 2:
        raise InputError(
            f"too little data: a fit needs two lives that end in a failure, and there are "
            f"{failures}. {' '.join(history.notes)}"
        )
    means, notes = data_means(history), list(history.notes)
    lives = Sample(history.lives[lived], history.failed[lived])
    if failure == "observed" and not lives.complete:
        lives = _between_failures(lives)
        notes.append("For the observed life, the lives on either side of a planned stop are one.")
    life_fit = fit_lives(lives, failure, data_mean=means["mean_up_time"])
    repair_fit = fit_repair(history.repairs, repair)
    warnings = [f"Life: {text}" for text in life_fit.warnings]
    warnings += [f"Repair: {text}" for text in repair_fit.warnings]
    warnings += history.warnings
    return StopsFit(life_fit, repair_fit, history.unit, **means, notes=notes, warnings=warnings)


def _between_failures(lives: Sample) -> Sample:
    """The lives if a planned stop renews nothing, as in a replay. The last may be censored."""
    firsts = np.flatnonzero(np.append(True, lives.failed[:-1]))
    lasts = np.append(firsts[1:], len(lives.failed)) - 1
    return Sample(np.add.reduceat(lives.durations, firsts), lives.failed[lasts])
