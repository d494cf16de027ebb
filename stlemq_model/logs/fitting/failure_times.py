"""The lives in a log that only says when each failure came."""

import numpy as np

from stlemq_model.core.units import seconds_in
from stlemq_model.logs.reading.durations import DurationLog
from stlemq_model.logs.reading.stops import StopLog

from .history import running_times
from .shifts import Shifts


def lives_between_failures(log: StopLog, shifts: Shifts | None, unit: str) -> DurationLog:
    """Rows of one machine and one time are one failure. A planned one ends a life without one."""
    lives: list[float] = []
    failed: list[bool] = []
    machines, repeated, empty = {}, 0, 0
    for name, rows in log.machines.items():
        ordered = rows.rows(np.lexsort((rows.planned, rows.start)))  # a failure wins a tie
        events = ordered.rows(np.unique(ordered.start, return_index=True)[1])
        before, after, no_rows = (events.rows(s) for s in (slice(-1), slice(1, None), slice(0)))
        seconds = running_times(before, after, no_rows, shifts).round(6)
        lived = seconds > 0
        machines[name] = list(range(len(lives), len(lives) + lived.sum()))
        lives += (seconds[lived] / seconds_in(unit)).tolist()
        failed += (~after.planned[lived]).tolist()
        repeated += len(rows.start) - len(events.start)
        empty += int((~lived).sum())

    counted = f"the shifts {shifts.text}" if shifts else "calendar time"
    account = [
        *log.account,
        f"Times are in {unit}.",
        f"A life is all of {counted} from one failure to the next, so it includes the repair.",
    ]
    if repeated:
        account.append(f"Rows that repeat the time of another, and count as one: {repeated:,}.")
    warnings = list(log.notes)
    if empty:
        warnings.append(f"Lives with no time in the shifts were left out: {empty:,}.")
    return DurationLog(
        durations=lives,
        failed=failed,
        rates=None,
        entry=None,
        unit=unit,
        columns=log.columns,
        account=account,
        skipped_rows=log.skipped_rows,
        notes=warnings,
        machines=machines,
    )
