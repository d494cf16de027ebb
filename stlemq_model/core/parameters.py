"""A plant split in two: the structure that shapes the expressions, and the numbers in them."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .algebra import Algebra, Expr
from .distributions import Distribution
from .errors import InputError, suggest
from .load import EVERY_LOAD, Band, band_of
from .plant import FREE, NO_PUBLISHED_SAFETY_STOCK, Costs, Plant, UnitCost, paths

POSITIVE = ("demand_rate", "max_rate", "reference_rate", "failure_unit", "repair_unit")
LOADING = (*POSITIVE, "stress_exponent")  # the parameters that move the load
_LINKED_IF_GIVEN = (
    "failure.stress_exponent",
    "failure.reference_rate",
    "safety_stock",
    "min_fill_rate",
)


class Parameters(NamedTuple):
    """The numbers in the formulas. Each may be a float, an array or a symbol."""

    demand_rate: Expr
    max_rate: Expr
    max_threshold: Expr
    setup: Expr
    holding: Expr
    shortage: Expr
    repair: Expr
    resumption: Expr
    maintenance: Expr
    base: Expr
    linear: Expr
    inverse: Expr
    failure_unit: Expr
    repair_unit: Expr
    reference_rate: Expr
    stress_exponent: Expr
    min_rate: Expr  # 0 where the plant gives none
    min_threshold: Expr
    tiny_rate: Expr  # far below any rate or stock that matters; see Algebra.positive
    tiny_stock: Expr
    safety_stock: Expr  # 0 where it is free: put the decision in its place with `_replace`
    min_fill_rate: Expr  # 0 where the plant gives none


@dataclass(frozen=True)
class Structure:
    """What plants must have in common to share a rule. Many rules then share one layout."""

    key: Hashable
    failure: Distribution = field(compare=False)
    repair: Distribution = field(compare=False)
    published: bool = field(compare=False)
    repeated: bool = field(compare=False)
    tolerance: float = field(compare=False)
    safety: bool  # whether the safety stock may be other than 0
    band: Band | None = None  # of loads, for repeated breakdowns that have no closed form


def any_structure(plant: Plant) -> Structure:
    """The plant's structure but for its band of loads, whether or not the machine keeps up."""
    failure, repair = plant.failure, plant.repair
    settings = (plant.accounting == "published", plant.breakdowns == "repeated", plant.tolerance)
    key = (type(failure), failure.form, type(repair), repair.form, settings)
    return Structure(key, failure, repair, *settings, safety=bool(plant.safety_stock))


def structure_of(plant: Plant, linked: Iterable[str] = ()) -> Structure:
    """The plant's structure, with these fields of `Parameters` as symbols.

    With repeated breakdowns it refuses a machine that cannot keep up.
    """
    structure, linked = any_structure(plant), set(linked)
    if "safety_stock" in linked:
        structure = replace(structure, safety=True)
    if not structure.repeated:
        return structure
    require_keeping_up(plant)
    if plant.failure.memoryless and plant.repair.memoryless:
        return structure
    moving = any(name in LOADING for name in linked)
    return replace(structure, band=EVERY_LOAD if moving else band_of(load_of(plant)))


def parameters_of(plant: Plant) -> Parameters:
    """The plant's numbers."""
    costs, unit, failure = plant.costs, plant.unit_cost, plant.failure
    demand, life, repair = plant.demand_rate, failure.unit, plant.repair.unit
    return Parameters(
        demand,
        plant.max_rate,
        plant.max_threshold,
        costs.setup,
        costs.holding,
        costs.shortage,
        costs.repair,
        costs.resumption,
        costs.maintenance,
        unit.base,
        unit.linear,
        unit.inverse,
        life,
        repair,
        failure.reference_rate or demand,
        failure.stress_exponent or 0.0,
        plant.min_rate or 0.0,
        plant.min_threshold or 0.0,
        1e-16 * demand,
        1e-20 * min(plant.max_threshold, demand * life, demand * repair),
        0.0 if plant.safety_stock == FREE else plant.safety_stock,
        plant.min_fill_rate or 0.0,
    )


def stack(plants: Sequence[Plant]) -> Parameters:
    """The numbers of many plants, as one array per parameter."""
    return Parameters(*np.array([parameters_of(plant) for plant in plants]).T.copy())


def life_unit(p: Parameters, rate: Expr) -> Expr:
    """The failure time's unit when the machine runs at `rate`."""
    return p.failure_unit * (p.reference_rate / rate) ** p.stress_exponent


def guarded(ops: Algebra, p: Parameters) -> Parameters:
    """The parameters, with those that formulas divide by kept positive wherever a solver goes."""
    rates = {name: ops.positive(getattr(p, name), p.tiny_rate) for name in POSITIVE[:3]}
    return p._replace(**rates, **{name: ops.positive(getattr(p, name)) for name in POSITIVE[3:]})


def sustainable_rate(plant: Plant, p: Parameters) -> Expr:
    """Output per time of the machine run flat out, with its repairs counted."""
    up = life_unit(p, p.max_rate) * plant.failure.moment(1)
    return p.max_rate / (1 + p.repair_unit * plant.repair.moment(1) / up)


def load(p: Parameters, headroom: Expr, mean_life: Expr, mean_repair: Expr) -> Expr:
    """The stock lost in a mean repair over that gained in a mean life at max_rate.

    `headroom` is Pmax - D, and the means are in failure and repair units.
    """
    times = mean_repair * p.repair_unit / (mean_life * life_unit(p, p.max_rate))
    return times * p.demand_rate / headroom


def load_of(plant: Plant) -> float:
    """The plant's `load`."""
    means = plant.failure.moment(1), plant.repair.moment(1)
    return float(load(parameters_of(plant), plant.max_rate - plant.demand_rate, *means))


def require_keeping_up(plant: Plant) -> None:
    """Refuse a machine whose backlog would grow without end if it could fail during the refill."""
    rate = sustainable_rate(plant, parameters_of(plant))
    if rate <= plant.demand_rate:
        raise InputError(
            f"demand_rate = {plant.demand_rate:g}: the machine cannot keep up; with repeated "
            f"breakdowns its sustainable rate at max_rate is {rate:.5g}"
        )


def linkable(plant: Plant) -> dict[str, str]:
    """The field of `Parameters` behind each path that may be a symbol."""
    fields = {name: name for name in ("demand_rate", "max_rate", "max_threshold")}
    fields |= {f"costs.{name}": name for name in Costs.model_fields}
    fields |= {f"unit_cost.{name}": name for name in UnitCost.model_fields}
    for name, time in (("failure", plant.failure), ("repair", plant.repair)):
        if time.scale_key:
            fields[f"{name}.{time.scale_key}"] = f"{name}_unit"
    if plant.failure.reference_rate is not None:
        fields["failure.stress_exponent"] = "stress_exponent"
        fields["failure.reference_rate"] = "reference_rate"
    if plant.safety_stock != FREE and plant.accounting != "published":
        fields["safety_stock"] = "safety_stock"
    if plant.min_fill_rate is not None:
        fields["min_fill_rate"] = "min_fill_rate"
    return fields


def linked_fields(plant: Plant, inputs: Iterable[str]) -> list[str]:
    """The field for each input path. Refuses by name what cannot be linked."""
    inputs, fields = list(inputs), linkable(plant)
    for path in inputs:
        if inputs.count(path) > 1:
            raise InputError(f"inputs: {path} is given twice")
        if path in fields:
            continue
        if path == "safety_stock" and plant.accounting == "published":
            raise InputError(f"inputs: safety_stock: {NO_PUBLISHED_SAFETY_STOCK}")
        if path in _LINKED_IF_GIVEN:
            raise InputError(f"inputs: {path} cannot be linked unless the plant gives its value")
        if path in paths(plant):
            raise InputError(
                f"inputs: {path} cannot be linked, because the expressions are built for its "
                f"value; these can: {', '.join(fields)}"
            )
        raise InputError(f"inputs: {path} is not a parameter; {suggest(path, fields)}")
    return [fields[path] for path in inputs]
