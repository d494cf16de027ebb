"""A user's lists, checked and turned into arrays."""

from contextlib import suppress
from datetime import date, timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError, brief
from stlemq_model.logs.reading.timestamps import Order, Stamp, read_stamp, settle_order
from stlemq_model.logs.reading.zones import settled_offsets


def as_array(values: ArrayLike) -> NDArray[Any]:
    try:
        return np.asarray(values)
    except ValueError:  # ragged
        return np.asarray(values, dtype=object)


def numbers(name: str, values: ArrayLike, length: int | None = None) -> Array:
    array = as_array(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise InputError(f"{name} = {brief(values)}: must be a list of numbers")
    if length not in (None, len(array)):
        raise InputError(f"{name} has {len(array)} entries, but durations has {length}")
    return array.astype(float)


def require_each(name: str, array: NDArray[Any], holds: NDArray[np.bool_], rule: str) -> None:
    if not holds.all():
        first = int(np.argmin(holds))
        value = f"{array[first]:g}" if array.dtype.kind == "f" else array[first]
        raise InputError(f"{name}[{first}] = {value}: {rule}")


def positive(name: str, values: ArrayLike, length: int | None = None) -> Array:
    array = numbers(name, values, length)
    holds = np.isfinite(array) & (array > 0)
    require_each(name, array, holds, "must be a finite number greater than 0")
    return array


def flags(name: str, values: ArrayLike, length: int, beside: str) -> NDArray[np.bool_]:
    array = as_array(values)
    if array.shape != (length,):
        raise InputError(f"{name} has {array.size} entries, but {beside} has {length}")
    for i, value in enumerate(array.tolist()):
        if not isinstance(value, int | float | np.number | np.bool_) or value not in (0, 1):
            raise InputError(f"{name}[{i}] = {brief(value)}: must be True, False, 1 or 0")
    return array.astype(bool)


class Times(NamedTuple):
    values: Array  # numbers as they were given, or seconds from the start of 1970 in UTC
    offsets: Array
    kind: str


def start_and_end(start: Any, end: Any) -> tuple[Times, Times]:
    """The times of stops, checked against each other."""
    starts, ends = _times("start", start), _times("end", end)
    if len(ends.values) != len(starts.values):
        raise InputError(f"end has {len(ends.values)} entries, but start has {len(starts.values)}")
    if starts.kind != ends.kind:
        raise InputError(f"start holds {starts.kind}, but end holds {ends.kind}")
    offsets = np.append(starts.offsets, ends.offsets)
    walls = np.append(starts.values, ends.values) + offsets
    offsets = settled_offsets(offsets, walls, lambda: [*start, *end], "start and end")
    starts, ends = (
        Times(wall - offset, offset, starts.kind)
        for wall, offset in zip(np.split(walls, 2), np.split(offsets, 2), strict=True)
    )
    require_each("end", np.asarray(end), ends.values >= starts.values, "is before its start")
    return starts, ends


def _times(name: str, given: Any) -> Times:
    """Numbers, or datetimes from NumPy, pandas or Python."""
    array = as_array(given)
    if array.ndim != 1:
        raise InputError(f"{name} = {brief(given)}: must be a list of datetimes or of numbers")
    no_offsets = np.zeros(len(array))
    if array.dtype == object and all(isinstance(cell, timedelta) for cell in array):
        array = array.astype("timedelta64[us]")
    elif array.dtype == object and all(isinstance(cell, Real) for cell in array):
        array = array.astype(float)
    if array.dtype.kind == "m":
        require_each(name, array, ~np.isnat(array), "must be a time")
        return Times(array / np.timedelta64(1, "s"), no_offsets, "timedeltas")
    if array.dtype.kind in "iuf":
        require_each(name, array, np.isfinite(array), "must be a finite number")
        return Times(array.astype(float), no_offsets, "numbers")
    if array.dtype.kind == "M":
        require_each(name, array, ~np.isnat(array), "must be a time")
        microseconds = array.astype("datetime64[us]").astype(np.int64)
        return Times(microseconds / 1e6, no_offsets, "datetimes without a zone")

    cells = array.tolist()
    try:
        order = settle_order(cells, name)
    except InputError:
        raise InputError(f"{name}: the order of day and month is unclear; give datetimes") from None
    stamps = [_stamp(f"{name}[{i}]", cell, order) for i, cell in enumerate(cells)]
    zoned = np.array([stamp.offset is not None for stamp in stamps])
    require_each(name, array, zoned == zoned[:1], "times with and without a zone cannot be mixed")
    offsets = np.array([stamp.offset or 0.0 for stamp in stamps])
    walls = np.array([(stamp.day or 0) + (stamp.clock or 0) for stamp in stamps])
    return Times(
        walls - offsets, offsets, f"datetimes {'with' if zoned.any() else 'without'} a zone"
    )


def _stamp(name: str, cell: Any, order: Order | None) -> Stamp:
    # pandas' missing time passes for a datetime, and raises ValueError when it is read.
    with suppress(ValueError):
        if isinstance(cell, date | str) and (stamp := read_stamp(cell, order)).day is not None:
            return stamp
    raise InputError(f"{name} = {brief(cell)}: must be a datetime")
