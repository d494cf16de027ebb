"""What a change to the plant would gain: a floor brought within reach, or a cheaper policy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stlemq_model.core.evaluation import controllable_cost
from stlemq_model.core.plant import FREE, Plant
from stlemq_model.core.search import Minimum, OutOfReach, best_policies

from .solution import Solution

WORTH_TELLING = 0.01  # of the controllable cost
_MORE_ROOM = 1e4  # times max_threshold, to learn if a larger store would meet a floor


def cheaper_with_safety_stock(best: Solution) -> Minimum | None:
    """The best policy with a free safety stock, if the plant has none and one would save much."""
    plant = best.plant
    if not plant or best.status != "optimal" or "safety_stock" in best.held:
        return None
    if plant.safety_stock or plant.accounting == "published":
        return None
    held = [getattr(best, name) if name in best.held else np.nan for name in ("rate", "threshold")]
    limits = np.repeat([held], 2, axis=1)  # a held decision is its own lower and upper limit
    (found,) = best_policies([plant.replace({"safety_stock": FREE})], limits)
    saving = best.cost_rate - found.cost_rate
    is_worth_it = saving > WORTH_TELLING * controllable_cost(plant, best.cost_rate)
    return found if is_worth_it and not isinstance(found, OutOfReach) else None


def out_of_reach_messages(
    plants: Sequence[Plant], nearest: Sequence[OutOfReach], held: tuple[str, ...] = ()
) -> list[str]:
    """For each plant that cannot meet its floor: how near it gets, and what would meet it."""
    changes = [_changes_to_try(plant, held) for plant in plants]
    variants = [plant.replace(c) for plant, own in zip(plants, changes, strict=True) for c in own]
    results = iter(best_policies(variants))
    messages = []
    for plant, near, own in zip(plants, nearest, changes, strict=True):
        tried = [(change, next(results)) for change in own]
        working = [(change, found) for change, found in tried if not isinstance(found, OutOfReach)]
        single = [(change, found) for change, found in working if len(change) <= 1]
        remedies = [_remedy(change, found, held) for change, found in single or working]
        if any(not change for change, _ in working):  # only the held decisions are at fault
            remedies = remedies[:1]
        advice = (
            f"It can be met {', or '.join(remedies)}." if remedies else "More stock is of no use."
        )
        messages.append(
            f"min_fill_rate = {plant.min_fill_rate!r} is out of reach: the best fill rate within "
            f"the limits is {_short_of(near.fill_rate, plant.min_fill_rate or 0)}. {advice} "
            "Faster repairs or a longer life would raise it too."
        )
    return messages


def _changes_to_try(plant: Plant, held: tuple[str, ...]) -> list[dict[str, Any]]:
    """The changes that might meet the floor. If decisions were held, the first is no change."""
    room = {"max_threshold": _MORE_ROOM * plant.max_threshold}
    free = {"safety_stock": FREE}
    may_free = plant.safety_stock != FREE and plant.accounting != "published"
    changes: list[dict[str, Any]] = [free, room, free | room] if may_free else [room]
    return [{}, *changes] if held else changes


def _remedy(change: dict[str, Any], found: Minimum, held: tuple[str, ...]) -> str:
    parts = [f"the {' and '.join(held).replace('_', ' ')} not held"] if held else []
    if "safety_stock" in change:
        parts.append(f'safety_stock = "{FREE}"')
    if "max_threshold" in change:
        step = 10.0 ** (math.floor(math.log10(found.threshold)) - 2)
        parts.append(f"max_threshold = {math.ceil(found.threshold / step) * step:g}")
    return f"with {' and '.join(parts)}, at a cost rate of {found.cost_rate:.6g}"


def _short_of(fill_rate: float, floor: float) -> str:
    """The fill rate, rounded down, with digits enough to tell it from the floor."""
    digits = max(4, 1 - math.floor(math.log10(max(floor - fill_rate, 1e-12))))
    return f"{math.floor(fill_rate * 10**digits) / 10**digits:.{digits}f}"
