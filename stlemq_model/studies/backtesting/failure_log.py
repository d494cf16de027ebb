"""A machine's history as a ring of failures, which a replay can go round and round."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.core.units import SECONDS
from stlemq_model.logs.fitting.history import History


@dataclass(frozen=True)
class FailureLog:
    """Each failure, with the life that it ended and the repair that followed it."""

    lives: Array
    repairs: Array
    starts: Array  # of each stop, in calendar time from the start of the log
    ends: Array
    origin: datetime | None  # the start of the log, if it has dates
    unit: str

    def __len__(self) -> int:
        return len(self.lives)

    def part(self, chosen: slice | NDArray[np.intp]) -> Self:
        """The log of some of the failures."""
        return replace(
            self,
            lives=self.lives[chosen],
            repairs=self.repairs[chosen],
            starts=self.starts[chosen],
            ends=self.ends[chosen],
        )

    def halves(self) -> list[Self]:
        """The earlier and the later half of the failures. A lone failure is both."""
        middle = len(self) // 2
        in_time = self.in_order_of_time()
        return [in_time.part(slice(max(middle, 1))), in_time.part(slice(middle, None))]

    def in_order_of_time(self) -> Self:
        """The same ring from its earliest stop, which comes last if it stands for the last stop."""
        return self.part(np.argsort(self.starts))

    def describe(self, failure: int) -> str:
        """A stop in words, so that a user can find it in the log."""
        length, start = f"{self.repairs[failure]:.3g} {self.unit}", float(self.starts[failure])
        if self.origin is None:
            return f"{length}, starting {start:.6g} {self.unit} into the log"
        date = self.origin + timedelta(seconds=start * SECONDS[self.unit])
        return f"{length} on {date:%Y-%m-%d}"


def failure_log(history: History) -> FailureLog:
    """Join the log's end to its start, and the lives on either side of each planned stop.

    There is no life between the last stop and the first, so the ring has one stop where they meet.
    It is the longer of the two, which never hides a long repair.
    """
    if len(history.lives) == 0 or len(history.repairs) == 0:
        raise InputError(
            "too little data: a backtest needs two stops with time between them, and one of them "
            f"unplanned. {' '.join(history.notes)}"
        )
    stop_after = np.arange(1, len(history.stop_repairs))  # for each life
    if history.stop_repairs[0] > history.stop_repairs[-1]:
        stop_after[-1] = 0
    fails = history.stop_repairs[stop_after] > 0
    stops = stop_after[fails]
    failures_before = np.searchsorted(np.flatnonzero(fails), np.arange(len(fails)))
    # Lives after the last failure go round the ring, and join the first.
    lives = np.bincount(failures_before % len(stops), weights=history.lives).astype(float)
    return FailureLog(
        lives=lives,
        repairs=history.stop_repairs[stops],
        starts=history.stop_starts[stops],
        ends=history.stop_ends[stops],
        origin=history.origin,
        unit=history.unit,
    )
