"""The result of a backtest, and its plain words."""

import math
import textwrap
from dataclasses import astuple, dataclass, field
from typing import Any

from stlemq_model.core.assumptions import differ_materially
from stlemq_model.core.box import Policy
from stlemq_model.core.plant import Plant
from stlemq_model.core.results import Record, cell, table

from .failure_log import FailureLog
from .ranges import Interval
from .replay import Performance
from .rounding import cost_range, fill_range, short

WIDTH = 96  # of a paragraph


@dataclass(frozen=True)
class SafetyStocks(Record):
    """The least safety stocks that meet a floor on the fill rate.

    Each keeps the policy's rate, and moves the threshold by as much as the safety stock.
    """

    min_fill_rate: float
    replay: float
    cautious: float | None  # at the bad end of the range; None if the log cannot tell


@dataclass(frozen=True)
class Backtest(Record):
    """A policy's promise, set beside what it does on a log of real stops.

    Attributes:
        policy: Its `rate`, `threshold` and `safety_stock`.
        model: The `cost_rate` and `fill_rate` that the plant's distributions promise.
        replay: The same two figures on the log's own lives and repairs.
        halves: The same on the first and on the second half of the failures.
        interval: A 90% range for the machine's long run, as (low, high) under the same two names.
            It is None if the log has fewer than 30 failures.
        agrees: Whether both of the model's figures lie in their ranges; None without a range.
        safety_stock_for_floor: For a plant with a `min_fill_rate`, the safety stock that meets it
            in the `replay`, and a `cautious` one that meets it at the bad end of the range.
        failures: How many were replayed.
        notes: What was merged or left out of the log.
        warnings: Reasons to distrust the result.
    """

    policy: Policy
    model: Performance
    replay: Performance
    halves: list[Performance]
    interval: Interval | None
    agrees: bool | None
    safety_stock_for_floor: SafetyStocks | None
    failures: int
    notes: list[str] = field(repr=False)
    warnings: list[str]
    _plant: Plant = field(repr=False, compare=False)
    _log: FailureLog = field(repr=False, compare=False)
    _may_not_keep_up: bool = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain dicts, lists and numbers."""
        return super().to_dict() | {"policy": self.policy._asdict()}

    def __str__(self) -> str:
        rate, threshold, safety_stock = map(cell, self.policy)
        opening = (
            f"The policy: start when the stock has fallen to {safety_stock}, make {rate} "
            f"{self._per_time}, and stop at {threshold}."
        )
        paragraphs = [self._verdict(), self._floor_advice(), self._conclusion()]
        closing = [textwrap.fill(text, WIDTH) for text in paragraphs if text]
        return "\n\n".join([textwrap.fill(opening, WIDTH), self._table(), *closing])

    @property
    def _per_time(self) -> str:
        return f"per {self._log.unit.removesuffix('s')}"

    def _table(self) -> str:
        performances = {
            "Promised by the model": self.model,
            "Replayed on the log": self.replay,
            "  the first half": self.halves[0],
            "  the second half": self.halves[1],
        }
        rows = [("", "cost rate", "fill rate")]
        rows += [
            (name, short(x.cost_rate), f"{x.fill_rate:.1%}") for name, x in performances.items()
        ]
        if self.interval:
            (cheap, dear), (poor, good) = self.interval.cost_rate, self.interval.fill_rate
            costs, fills = f"{short(cheap)} to {short(dear)}", f"{poor:.1%} to {good:.1%}"
            rows.append(("90% range", costs, fills))
        return table(rows)

    def _verdict(self) -> str:
        if self.interval is None:
            return ""
        if self.agrees:
            return "The model's promise lies within the range."
        plant, nearest = self._plant, self.interval.nearest(self.model)
        if not differ_materially(plant, astuple(self.model), astuple(nearest)):
            return "The model's promise lies just outside the range, by too little to matter."
        remedies = []
        if plant.breakdowns == "single":
            remedies.append("set breakdowns = 'repeated'")
        if plant.repair.distribution != "empirical":
            remedies.append("fit the log with --distribution observed")
        advice = (
            f"For a better one, {' and '.join(remedies)}."
            if remedies
            else "The plant may fit this log poorly. The model also knows nothing of bad spells, "
            "and takes the machine to be as good as new after each rest, unlike the replay."
        )
        return f"The model's promise lies outside the range, so do not rely on it. {advice}"

    def _floor_advice(self) -> str:
        stocks = self.safety_stock_for_floor
        if stocks is None:
            return ""
        text = (
            f"A fill rate of {100 * stocks.min_fill_rate:g}% takes "
            f"{self._levels(stocks.replay)} in the replay."
        )
        if stocks.cautious is None:
            return f"{text} The log cannot say what would be safe."
        return f"{text} At the cautious end of the range it takes {self._levels(stocks.cautious)}."

    def _levels(self, safety_stock: float) -> str:
        """A safety stock, rounded up to two digits, with its threshold, which stays above it."""
        level = short(safety_stock, 2, math.ceil)
        threshold = float(level) + self.policy.threshold - self.policy.safety_stock
        too_high = ", above max_threshold" if threshold > self._plant.max_threshold else ""
        stock = f"a safety stock of {level}" if safety_stock else "no safety stock"
        return f"{stock} (threshold {short(threshold, 4, math.ceil)}{too_high})"

    def _conclusion(self) -> str:
        if self.interval is None:
            return "Rely on none of these figures yet: the log has too few stops for a range."
        figures = (
            f"costs between {cost_range(*self.interval.cost_rate)} {self._per_time}, and meets "
            f"{fill_range(*self.interval.fill_rate)} of demand at once"
        )
        if self._may_not_keep_up:
            return (
                "You may rely on little: the log does not show that the machine keeps up with "
                f"demand. Over a stretch like the log, this policy {figures}."
            )
        return f"You may rely on this: if the machine goes on as in the log, this policy {figures}."
