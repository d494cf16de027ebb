"""The plant: every parameter of problem P1, validated once and then immutable."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Final, Literal, Self

from pydantic import (
    Field,
    SerializeAsAny,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from .distributions import FAILURES, REPAIRS, Distribution
from .errors import InputError, brief, suggest
from .schema import STRESS_KEYS, NonNegative, Positive, Table, explain, read_table
from .scipy_distribution import SciPyDistribution, check_scipy, is_scipy
from .units import TimeUnit

FREE: Final = "free"  # a safety stock that is a decision
NO_PUBLISHED_SAFETY_STOCK = (
    "accounting = 'published' has no form with a safety stock; use accounting = 'balanced'"
)
# Dicts and pickles hold these keys only if they differ from these defaults.
_LATER_KEYS = {"time_unit": None, "safety_stock": 0.0, "min_fill_rate": None}


class Costs(Table):
    setup: NonNegative  # c_0, per cycle
    holding: NonNegative  # c_h, per unit per time
    shortage: NonNegative  # c_s, per unit per time
    repair: NonNegative  # c_r, per time
    resumption: NonNegative  # c_m, per failure
    maintenance: NonNegative  # M, per cycle without a failure


class UnitCost(Table):
    """One unit made at rate P costs base + linear * P + inverse / P."""

    base: NonNegative
    linear: NonNegative
    inverse: NonNegative


class Plant(Table):
    """An unreliable machine, its costs and its limits. The arguments are a plant file's keys.

    `costs`, `unit_cost`, `failure` and `repair` are dicts. `failure` and `repair`, or their
    `distribution` key, may also be a frozen `scipy.stats` distribution. Any consistent units will
    do: below, "time" and "piece" stand for yours.

    Args:
        demand_rate: D, in pieces per time.
        max_rate: Pmax, the capacity, at which the machine refills after a repair; above D.
        max_threshold: Su, the most stock allowed, in pieces.
        min_rate: An optional lower limit on the rate P.
        min_threshold: An optional lower limit on the threshold S.
        accounting: "balanced", or "published" to keep the paper's misprint.
        breakdowns: "single" for at most one failure in a cycle, or "repeated".
        tolerance: The relative accuracy of the integrals.
        costs: `setup` per cycle, `holding` and `shortage` per piece per time, `repair` per time,
            `resumption` per failure, and `maintenance` per cycle without a failure.
        unit_cost: A piece made at rate P costs `base + linear * P + inverse / P`.
        failure: The time to failure: a `distribution` and its keys, and optionally
            `reference_rate` with `stress_exponent`.
        repair: The repair time: a `distribution` and its keys.
        time_unit: "seconds", "minutes", "hours", "days", "weeks" or "years". It changes no number:
            fits convert to it, and results print it.
        safety_stock: r, the level at which the machine starts again, in pieces: a number below
            the threshold, or "free" to make it a third decision.
        min_fill_rate: An optional floor on the share of demand that is met at once, below 1.

    Raises:
        InputError: If a key is unknown, missing or out of its range. All such keys are named.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.Plant(
        ...     demand_rate=300, max_rate=1000, max_threshold=10_000, time_unit="days",
        ...     costs=dict(setup=750, holding=0.5, shortage=5, repair=500, resumption=50,
        ...                maintenance=20),
        ...     unit_cost=dict(base=10, linear=0.006, inverse=2500),
        ...     failure=dict(distribution="weibull", shape=2, scale=12),
        ...     repair=dict(distribution="exponential", mean=0.4),
        ... )
        >>> plant.costs.holding
        0.5
    """

    demand_rate: Positive  # D
    max_rate: Positive  # Pmax
    max_threshold: Positive  # Su
    min_rate: Positive | None = None
    min_threshold: Positive | None = None
    accounting: Literal["balanced", "published"] = "balanced"
    breakdowns: Literal["single", "repeated"] = "single"
    tolerance: Annotated[Positive, Field(ge=1e-11, le=1e-3)] = 1e-9
    costs: Costs
    unit_cost: UnitCost
    failure: SerializeAsAny[Distribution]
    repair: SerializeAsAny[Distribution]
    time_unit: TimeUnit | None = None  # a name for fits and printed results; it changes no number
    safety_stock: NonNegative | Literal["free"] = 0.0  # r
    min_fill_rate: Annotated[NonNegative, Field(lt=1)] | None = None

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise explain(error, Plant) from None

    def __getstate__(self) -> dict[Any, Any]:
        state, unused = super().__getstate__(), self._unused_keys()
        state["__dict__"] = {k: v for k, v in self.__dict__.items() if k not in unused}
        state["__pydantic_fields_set__"] = self.model_fields_set - unused
        return state

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        for key, default in _LATER_KEYS.items():
            self.__dict__.setdefault(key, default)

    def _unused_keys(self) -> set[str]:
        return {key for key, default in _LATER_KEYS.items() if getattr(self, key) == default}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """A plant from the nested dict that a plant file holds.

        Args:
            data: The keys of `Plant`, as `to_dict` gives them.

        Returns:
            The plant.

        Raises:
            InputError: If a key is unknown, missing or out of its range.

        Example:
            >>> import stlemq_model as emq
            >>> plant = emq.paper.plant()
            >>> emq.Plant.from_dict(plant.to_dict()) == plant
            True
        """
        if not isinstance(data, Mapping):
            raise InputError(f"a plant must be a table of keys and values, not {brief(data)}")
        return cls(**{str(key): value for key, value in data.items()})

    def to_dict(self) -> dict[str, Any]:
        """The nested dict that `from_dict` reads.

        Returns:
            Plain dicts, lists and numbers. Optional keys without a value are left out.

        Example:
            >>> import stlemq_model as emq
            >>> emq.paper.plant().to_dict()["demand_rate"]
            300.0
        """
        data = self.model_dump(exclude=self._unused_keys(), exclude_none=True)
        for key in data["repair"].keys() & {"samples", "weights"}:
            data["repair"][key] = list(data["repair"][key])
        return data

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other values, each named by its path: `{"costs.holding": 0.02}`.

        Changing a `distribution` drops the keys that the new one does not have.

        Args:
            changes: New values by path. A path may also name a whole table, such as "repair".

        Returns:
            A new plant; this one is unchanged.

        Raises:
            InputError: If a path is unknown, or the new plant breaks a rule.

        Example:
            >>> import stlemq_model as emq
            >>> emq.paper.plant().replace({"costs.holding": 0.02}).costs.holding
            0.02
        """
        if not isinstance(changes, Mapping):
            raise InputError(f"changes = {brief(changes)}: must map parameter paths to values")
        data = dict(self.__dict__)
        for path in sorted(changes, key=lambda path: not str(path).endswith(".distribution")):
            head, dot, key = str(path).partition(".")
            value = changes[path]
            if head not in data or (dot and not isinstance(data[head], Table | Mapping)):
                raise InputError(f"{path}: unknown parameter; {suggest(path, paths(self))}")
            if dot:
                table = {k: v for k, v in dict(data[head]).items() if v is not None}
                if key == "distribution":
                    family = REPAIRS.get(str(value), SciPyDistribution)
                    table = {k: v for k, v in table.items() if k in family.model_fields}
                value = table | {key: value}
            data[head] = value
        return type(self)(**data)

    @field_validator("costs", "unit_cost", mode="before")
    @classmethod
    def _read_costs(cls, value: object, info: ValidationInfo) -> Any:
        path = str(info.field_name)
        return read_table(Costs if path == "costs" else UnitCost, value, path)

    @field_validator("failure", "repair", mode="before")
    @classmethod
    def _read_time(cls, value: object, info: ValidationInfo) -> Distribution:
        return _read_distribution(value, str(info.field_name))

    @field_validator("safety_stock", mode="wrap")
    @classmethod
    def _read_safety_stock(cls, value: object, read: ValidatorFunctionWrapHandler) -> Any:
        try:
            return read(value)
        except ValidationError:
            rule = f"must be a number of at least 0, or {FREE!r}"
            raise InputError(f"safety_stock = {brief(value)}: {rule}") from None

    @model_validator(mode="after")
    def _check_safety_stock(self) -> Self:
        stock = self.safety_stock
        if stock and self.accounting == "published":
            raise InputError(f"safety_stock = {stock!r}: {NO_PUBLISHED_SAFETY_STOCK}")
        if stock != FREE and stock >= self.max_threshold:
            raise InputError(
                f"safety_stock = {stock!r}: must be less than "
                f"max_threshold = {self.max_threshold!r}"
            )
        return self

    @model_validator(mode="after")
    def _check_limits_and_settings(self) -> Self:
        demand, top = self.demand_rate, self.max_rate
        if top <= demand:
            raise InputError(f"max_rate = {top!r}: must be greater than demand_rate = {demand!r}")
        if self.min_rate is not None and not demand < self.min_rate <= top:
            raise InputError(
                f"min_rate = {self.min_rate!r}: must be greater than demand_rate = {demand!r} "
                f"and at most max_rate = {top!r}"
            )
        if self.min_threshold is not None and self.min_threshold > self.max_threshold:
            raise InputError(
                f"min_threshold = {self.min_threshold!r}: "
                f"must be at most max_threshold = {self.max_threshold!r}"
            )
        exponent, reference = self.failure.stress_exponent, self.failure.reference_rate
        for rate, decades in ((top, 30), (demand, 150)):
            if exponent and reference and exponent * abs(math.log10(rate / reference)) > decades:
                raise InputError(
                    f"failure.stress_exponent = {exponent!r}: it changes the life by a factor of "
                    f"over 1e{decades} between reference_rate = {reference!r} and the rate {rate!r}"
                )
        if (self.accounting, self.breakdowns) == ("published", "repeated"):
            raise InputError(
                "accounting = 'published': the paper's formula has no form for "
                "breakdowns = 'repeated'; use accounting = 'balanced'"
            )
        return self


def _read_distribution(value: Any, path: str) -> Distribution:
    families = FAILURES if path == "failure" else REPAIRS
    if is_scipy(value):
        value = {"distribution": value}
    if not isinstance(value, Mapping | Distribution):
        raise InputError(
            f"{path} = {brief(value)}: must be a table or a frozen scipy.stats distribution"
        )
    name = value.get("distribution") if isinstance(value, Mapping) else value.distribution
    if is_scipy(name):
        check_scipy(name, path)
    elif name is None:
        raise InputError(f"{path}.distribution is missing; choose from {', '.join(families)}")
    elif str(name) not in families:
        raise InputError(
            f"{path}.distribution = {brief(name)}: not a {path} distribution; "
            + suggest(name, families)
        )
    family = families[name] if isinstance(name, str) else SciPyDistribution
    time: Distribution = read_table(family, value, path)
    given = [key for key in STRESS_KEYS if getattr(time, key) is not None]
    if given and path == "repair":
        raise InputError(f"repair.{given[0]}: unknown key; only the failure time depends on rate")
    if len(given) == 1:
        absent = STRESS_KEYS[1 - STRESS_KEYS.index(given[0])]
        raise InputError(f"failure.{absent} is missing: it goes together with failure.{given[0]}")
    return time


def paths(plant: Plant) -> dict[str, Any]:
    """Every parameter's value by its path; None for an optional key that was left out."""
    found: dict[str, Any] = {}
    for head, value in plant:
        if isinstance(value, Table):
            found |= {f"{head}.{k}": v for k, v in value if head != "repair" or v is not None}
        else:
            found[head] = value
    return found


def require_plant(plant: object) -> Plant:
    """Catch a file name or a dict passed where a plant belongs."""
    if not isinstance(plant, Plant):
        raise InputError(
            f"plant = {brief(plant)}: must be a Plant; see load_plant and Plant.from_dict"
        )
    return plant
