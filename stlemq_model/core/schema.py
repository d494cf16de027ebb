"""The base of every table in a plant file: strict, frozen, and with errors in plain words."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import PydanticKnownError

from .errors import InputError, brief, suggest

STRESS_KEYS = ("reference_rate", "stress_exponent")  # only a failure table takes these
SMALLEST, LARGEST = 1e-30, 1e100  # powers of a parameter must not underflow or overflow


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _not_tiny(value: float) -> float:
    if value < SMALLEST:
        raise PydanticKnownError("greater_than_equal", {"ge": SMALLEST})
    return value


Number = Annotated[
    float, Field(strict=True, allow_inf_nan=False, le=LARGEST), BeforeValidator(_plain)
]
Positive = Annotated[Number, Field(gt=0), AfterValidator(_not_tiny)]
NonNegative = Annotated[Number, Field(ge=0)]

_RULES = {
    "greater_than": "must be greater than {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be less than {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "finite_number": "must be a finite number",
    "float_type": "must be a number",
    "tuple_type": "must be a list of numbers",
    "literal_error": "must be {expected}",
}


class Table(BaseModel):
    """A table of a plant file."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    def __deepcopy__(self, memo: object = None) -> Any:
        return self


def explain(error: ValidationError, table: type[Table], prefix: str = "") -> InputError:
    """All that is wrong with one table, each fault with its path, value and rule."""
    faults = error.errors()
    keys = [key for key in table.model_fields if prefix != "repair." or key not in STRESS_KEYS]
    unknown = [f for f in faults if f["type"] == "extra_forbidden"]
    lines = [
        f"{prefix}{f['loc'][0]} = {brief(f['input'])}: unknown key; " + suggest(f["loc"][0], keys)
        for f in unknown
    ]
    for fault in faults:
        path = prefix + "".join(f"[{p}]" if isinstance(p, int) else p for p in fault["loc"])
        context = fault.get("ctx", {})
        if fault["type"] == "missing":
            lines.append(f"{path} is missing")
        elif fault["type"] == "value_error":
            lines.append(str(context["error"]))
        elif fault not in unknown:
            rule = _RULES.get(fault["type"], "").format(**context) or fault["msg"].lower()
            lines.append(f"{path} = {brief(fault['input'])}: {rule}")
    more = [f"and {len(lines) - 10} more"] if len(lines) > 10 else []
    return InputError("\n".join(lines[:10] + more))


def read_table(table: type[Table], value: object, path: str) -> Any:
    """Validate the table found at `path`."""
    if isinstance(value, table):
        return value
    if not isinstance(value, Mapping):
        raise InputError(f"{path} = {brief(value)}: must be a table of keys and values")
    try:
        return table.model_validate(dict(value))
    except ValidationError as error:
        raise explain(error, table, f"{path}.") from None
