"""The box of allowed policies."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from .algebra import Expr
from .errors import InputError, brief
from .parameters import Parameters, life_unit, parameters_of
from .plant import FREE, NO_PUBLISHED_SAFETY_STOCK, Plant

BOUNDS = ("min_rate", "max_rate", "min_threshold", "max_threshold")
SLACK = 1e-7  # solvers overstep a bound by about 1e-8 of its size
LEAST_LOT_SHARE = 1e-7  # the lot S - r is at least this share of S, or rounding would swamp it


class Box(NamedTuple):
    """The limits of the decisions, for one plant or as arrays for many.

    The safety stock is a decision where its two limits differ. It always stays below the threshold.
    """

    min_rate: Expr
    max_rate: Expr
    min_threshold: Expr
    max_threshold: Expr
    min_safety_stock: Expr = 0.0
    max_safety_stock: Expr = 0.0

    def select(self, plants: Expr) -> "Box":
        return Box(*(limit[plants] for limit in self))

    def within(self, *limits: Expr) -> "Box":
        """The part of the box within further limits, in the order of the fields. NaN sets none."""
        narrower = list(self)
        for i, limit in enumerate(limits):
            low, high = self[i - i % 2], self[i - i % 2 + 1]
            narrower[i] = np.where(np.isnan(limit), self[i], np.clip(limit, low, high))
        box = Box(*narrower)
        highest = np.maximum(box.max_threshold * (1 - 2 * LEAST_LOT_SHARE), self.min_safety_stock)
        return box._replace(min_safety_stock=np.minimum(box.min_safety_stock, highest)).with_room()

    def holding(self, safety_stock: Expr) -> "Box":
        """The box with the safety stock held."""
        return self._replace(
            min_safety_stock=safety_stock, max_safety_stock=safety_stock
        ).with_room()

    def with_room(self) -> "Box":
        """The box with its least threshold above its least safety stock."""
        above = np.minimum(self.min_safety_stock * (1 + LEAST_LOT_SHARE), self.max_threshold)
        return self._replace(min_threshold=np.maximum(self.min_threshold, above))


def default_lower_limits(p: Parameters) -> tuple[Expr, Expr]:
    """The least rate P and the least lot S - r, where the plant gives no lower limits.

    Each is tiny against both its range and the plant's own scales, so a huge upper limit does not
    raise it. Harmonic sums stand in for minima, so that both stay smooth in linked parameters.
    """
    D = p.demand_rate
    scales = 1 / p.max_threshold + 1 / (D * p.repair_unit) + 1 / (D * life_unit(p, p.max_rate))
    return D + 1e-6 * D * (1 - D / p.max_rate), 1e-7 / scales


def box_of(p: Parameters, free: Expr = False) -> Box:
    """The bounds of P1, for floats or arrays. `free` says if the safety stock is a decision."""
    rate, lot = default_lower_limits(p)
    threshold = np.minimum(p.safety_stock + lot, p.max_threshold)
    return Box(
        np.where(p.min_rate > 0, p.min_rate, rate),
        p.max_rate,
        np.where(p.min_threshold > p.safety_stock, p.min_threshold, threshold),
        p.max_threshold,
        p.safety_stock,
        np.where(free, p.max_threshold, p.safety_stock),
    ).with_room()


def box_of_plant(plant: Plant) -> Box:
    """One plant's bounds, as floats."""
    return Box(*map(float, box_of(parameters_of(plant), plant.safety_stock == FREE)))


class Policy(NamedTuple):
    """Start when stock has fallen to `safety_stock`, make at `rate`, and stop at `threshold`."""

    rate: Expr
    threshold: Expr
    safety_stock: Expr = 0.0


def checked_policy(plant: Plant, rate: object, threshold: object, safety_stock: object) -> Policy:
    """A user's policy, once it is known to be allowed. A safety stock of None is the plant's."""
    speed, top = checked(plant, "rate", rate), checked(plant, "threshold", threshold)
    if safety_stock is None and plant.safety_stock == FREE:
        raise InputError(f"safety_stock is missing: the plant has {FREE!r}, so give its level")
    given = plant.safety_stock if safety_stock is None else safety_stock
    reserve = checked_safety_stock(plant, given)
    if reserve >= top:
        raise InputError(f"safety_stock = {reserve!r}: must be less than threshold = {top!r}")
    return Policy(speed, top, reserve)


def checked_safety_stock(plant: Plant, value: object) -> float:
    """A user's safety stock, once it is known to suit the plant."""
    number = _finite("safety_stock", value)
    if number < 0:
        raise InputError(f"safety_stock = {number!r}: must be at least 0")
    if number and plant.accounting == "published":
        raise InputError(f"safety_stock = {number!r}: {NO_PUBLISHED_SAFETY_STOCK}")
    return number


def _finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} = {brief(value)}: must be a finite number")
    return float(value)


def checked(plant: Plant, name: str, value: object) -> float:
    """A user's `rate` or `threshold`, once it is known to lie within the plant's limits."""
    number = _finite(name, value)
    low, high = getattr(plant, f"min_{name}"), getattr(plant, f"max_{name}")
    if name == "rate" and number <= plant.demand_rate:
        rule = f"greater than demand_rate = {plant.demand_rate!r}"
    elif number <= 0:
        rule = "greater than 0"
    elif low is not None and number < low * (1 - SLACK):
        rule = f"at least min_{name} = {low!r}"
    elif number > high * (1 + SLACK):
        rule = f"at most max_{name} = {high!r}"
    else:
        return number
    raise InputError(f"{name} = {number!r}: must be {rule}")
