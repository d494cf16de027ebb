"""Reasons to distrust a backtest, each as a warning that says what to do."""

import numpy as np

from stlemq_model.core.errors import InputError
from stlemq_model.core.evaluation import controllable_cost
from stlemq_model.core.plant import Plant

from .failure_log import FailureLog
from .ranges import FEWEST_FAILURES, Resampled
from .replay import Performance, Replay, keeps_up, sustained_rate
from .rounding import short

# Two replays tell different stories if their costs or their fill rates are further apart than this.
COST_FACTOR = 1.25  # between their controllable costs
FILL_GAP, LATE_FACTOR = 0.02, 1.5  # both: the second is between their shares of demand met late


def require_log_keeps_up(plant: Plant, log: FailureLog) -> None:
    """Refuse a log in which the backlog would grow without end under any policy."""
    if keeps_up(plant, log.lives, log.repairs):
        return
    sustained, longest = sustained_rate(plant, log.lives, log.repairs), int(log.repairs.argmax())
    raise InputError(
        f"demand_rate = {plant.demand_rate:g}: the machine cannot keep up in this log. With the "
        f"logged repairs it sustains {sustained:.5g} at max_rate, so the backlog would grow "
        f"without end under any policy. Check that planned stops are marked as such; the longest "
        f"unplanned one is {log.describe(longest)}"
    )


def halves_warnings(
    replay: Replay, halves: list[FailureLog], performances: list[Performance]
) -> list[str]:
    """Whether the machine behaved alike in the two halves of the log."""
    for name, half in zip(("first", "second"), halves, strict=True):
        if not keeps_up(replay.plant, half.lives, half.repairs):
            return [
                f"The halves of the log disagree: in the {name} half the machine cannot keep up. "
                "That half has no long run, so its figures are those of one pass through it."
            ]
    if not _far_apart(replay.plant, *performances):
        return []
    first, second = map(_in_words, performances)
    return [
        f"The halves of the log disagree: the first gives {first}, and the second {second}. If the "
        "machine has changed, use only the recent stops; if not, the log is too short to tell."
    ]


def longest_stop_warnings(replay: Replay, log: FailureLog, whole: Performance) -> list[str]:
    """Whether the result would be another if the longest stop had been an ordinary one."""
    longest, repairs = int(log.repairs.argmax()), log.repairs.copy()
    repairs[longest] = np.median(repairs)
    without = replay.performance(replay.long_run(log.lives, repairs))
    helps = without.cost_rate < whole.cost_rate or without.fill_rate > whole.fill_rate
    if not (helps and _far_apart(replay.plant, whole, without)):
        return []
    return [
        f"One stop decides the result: the longest, of {log.describe(longest)}. Had it been an "
        f"ordinary one, the replay would give {_in_words(without)}. Check that it is real, and "
        "judge how often such a stop will come again."
    ]


def range_warnings(log: FailureLog, found: Resampled | None) -> list[str]:
    if found is None:
        return [
            f"Too few stops for a range: it needs {FEWEST_FAILURES} failures with a life before "
            f"each, and the log has {len(log)}. The replay shows only what these few would cost."
        ]
    if not found.may_not_keep_up:
        return []
    return [
        f"In {found.overloaded:.0%} of the resampled logs the machine cannot keep up, so this log "
        "does not show that it can. If it cannot, the backlog grows without end, and the long run "
        "is worse than the bad end of the range."
    ]


def _far_apart(plant: Plant, one: Performance, other: Performance) -> bool:
    cheap, dear = sorted(controllable_cost(plant, x.cost_rate) for x in (one, other))
    less_late, more_late = sorted(1 - x.fill_rate for x in (one, other))
    other_service = more_late > max(less_late + FILL_GAP, LATE_FACTOR * less_late)
    return bool(dear > COST_FACTOR * cheap or other_service)


def _in_words(performance: Performance) -> str:
    cost, fill = short(performance.cost_rate), performance.fill_rate
    return f"a cost rate of {cost} and a fill rate of {fill:.1%}"
