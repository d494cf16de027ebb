"""A backtest from start to end: the policy, its promise, the replays and the range."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stlemq_model.core.assumptions import assumption_warnings
from stlemq_model.core.errors import InputError, whole_number
from stlemq_model.core.evaluation import evaluate
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.progress import progress
from stlemq_model.logs.fitting.arrays import start_and_end
from stlemq_model.logs.fitting.history import History, history_from_times
from stlemq_model.studies.chosen_policy import complete_policy

from .failure_log import failure_log
from .findings import halves_warnings, longest_stop_warnings, range_warnings, require_log_keeps_up
from .ranges import FEWEST_FAILURES, Resampled, least_safety_stock, resampled
from .replay import Performance, Replay, ReplayedPath
from .resampling import Resampler
from .result import Backtest, SafetyStocks

NO_TIME_UNIT = (
    "the plant has no time_unit, so the log's times cannot be put in the unit of its rates and "
    'costs. Give it one, such as time_unit = "hours"'
)


def backtest(
    plant: Plant,
    start: ArrayLike | Sequence[Any],
    end: ArrayLike | Sequence[Any],
    planned: ArrayLike | None = None,
    rate: float | None = None,
    threshold: float | None = None,
    safety_stock: float | None = None,
    seed: int | None = 0,
    *,
    shifts: str | Sequence[str] | None = None,
) -> Backtest:
    """Run a policy against a log of real stops, and set the model's promise beside it.

    The replay takes the log's lives and repairs in their order, and uses neither of the plant's
    distributions. The log is read as in `fit_stops`.

    Args:
        plant: The machine.
        start: When each stop began: datetimes, timedeltas from a common origin, or numbers in the
            plant's unit of time.
        end: When each ended, in the same form.
        planned: True for a stop that is no failure. It takes no time in the replay.
        rate: The production rate P, in pieces per time; by default the best.
        threshold: The stock threshold S, in pieces; by default the best.
        safety_stock: The level at which the machine starts again. By default it is the plant's
            number, or the best if the plant leaves it free.
        seed: Of the resamples behind the range. The same seed gives the same result; None a fresh
            one.
        shifts: The only time that counts towards a life, such as "Mon-Fri 06:00-22:00".

    Returns:
        The `policy`; the `cost_rate` and `fill_rate` of the `model`, the `replay` and its two
        `halves`; their 90% `interval`; whether the model `agrees` with it; and `warnings`.

    Raises:
        InputError: If the log has no failure to replay, the machine cannot keep up in it, or it
            has dates and the plant has no `time_unit`.

    Example:
        This machine runs for 30 hours between stops of 2 hours, and once stood still for 12:

        >>> import numpy as np
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant(alpha=0.03).replace({"accounting": "balanced"})
        >>> plant = plant.replace({"time_unit": "hours", "breakdowns": "repeated"})
        >>> start = 32.0 * np.arange(100)
        >>> end = start + np.where(np.arange(100) == 40, 12, 2)
        >>> found = emq.backtest(plant, start, end, rate=900, threshold=3000)
        >>> round(found.model.fill_rate, 3), round(found.replay.fill_rate, 3)
        (0.993, 0.925)
    """
    unit = require_plant(plant).time_unit
    if unit is None and start_and_end(start, end)[0].kind != "numbers":
        raise InputError(NO_TIME_UNIT)
    history = history_from_times(start, end, planned, unit or "hours", shifts)
    if unit is None:
        assumed = (
            "The plant has no time_unit, so the log's numbers are taken to be in its own unit."
        )
        history = replace(history, unit="time units", warnings=[assumed, *history.warnings])
    return backtest_history(plant, history, rate, threshold, safety_stock, seed)


def backtest_history(
    plant: Plant,
    history: History,
    rate: float | None,
    threshold: float | None,
    safety_stock: float | None,
    seed: int | None,
) -> Backtest:
    """`backtest`, of a history in the plant's unit of time."""
    rng = np.random.default_rng(seed if seed is None else whole_number("seed", seed, 0))
    log = failure_log(history)
    require_log_keeps_up(plant, log)
    policy, policy_warnings = complete_policy(plant, rate, threshold, safety_stock)
    promise = evaluate(plant, **policy._asdict())
    model = Performance(promise.cost_rate, promise.fill_rate)

    replay, halves = Replay(plant, policy), log.halves()
    with progress() as report:
        path = replay.long_run(log.lives, log.repairs)
        whole = replay.performance(path)
        report("Backtest: replaying the halves")
        by_half = [replay.performance(replay.long_run(half.lives, half.repairs)) for half in halves]
        findings = halves_warnings(replay, halves, by_half)
        findings += longest_stop_warnings(replay, log, whole)
        spread = None
        if len(log) >= FEWEST_FAILURES:
            draw = partial(Resampler(log.lives, log.repairs).draw, rng)
            spread = resampled(replay, draw, log, whole, report)

    warnings = history.warnings + policy_warnings + assumption_warnings([plant], [policy])[0]
    return Backtest(
        policy=policy,
        model=model,
        replay=whole,
        halves=by_half,
        interval=spread.interval if spread else None,
        agrees=spread.interval.holds(model) if spread else None,
        safety_stock_for_floor=_safety_stocks(replay, path, spread),
        failures=len(log),
        notes=history.notes,
        warnings=list(dict.fromkeys(warnings + range_warnings(log, spread) + findings)),
        _plant=plant,
        _log=log,
        _may_not_keep_up=spread is not None and spread.may_not_keep_up,
    )


def _safety_stocks(
    replay: Replay, path: ReplayedPath, spread: Resampled | None
) -> SafetyStocks | None:
    floor = replay.plant.min_fill_rate
    if not floor:
        return None
    needed = float(least_safety_stock(replay, path)[0])
    if spread is None or spread.may_not_keep_up:
        return SafetyStocks(floor, needed, cautious=None)
    return SafetyStocks(floor, needed, max(needed, spread.cautious_safety_stock))
