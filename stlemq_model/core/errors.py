"""What the library raises and warns about."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral


class InputError(ValueError):
    """Input that cannot be used. The message names the key, the value and the rule.

    Example:
        >>> import stlemq_model as emq
        >>> try:
        ...     emq.paper.plant().replace({"costs.holding": -1})
        ... except emq.InputError as error:
        ...     print(error)
        costs.holding = -1: must be at least 0
    """


class Unavailable(InputError):
    """The solver is not installed. The message says how to get it."""


class MissingExtra(InputError, ImportError):
    """An optional package is needed. The message says how to get it."""


def missing_extra(package: str, extra: str) -> MissingExtra:
    return MissingExtra(
        f"this needs {package}, which is not installed: run 'pip install {package}', "
        f"or install stlemq-model with its [{extra}] extra"
    )


class AccuracyWarning(UserWarning):
    """A number may be less accurate than the plant's tolerance asks.

    Example:
        To stop at such a number, make the warning an error:

        >>> import warnings
        >>> import stlemq_model as emq
        >>> with warnings.catch_warnings(action="error", category=emq.AccuracyWarning):
        ...     round(emq.evaluate(emq.paper.plant(gamma=2, holding=0.01), 1790, 7760).cost_rate, 2)
        4277.6
    """


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known name, or else all of them."""
    names = list(known)
    text = str(name).lower()
    near = [k for k in names if k.endswith(f".{text}")] or get_close_matches(text, names, n=1)
    return f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(names)}"


def whole_number(name: str, value: object, least: int) -> int:
    """A user's count or seed."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} = {brief(value)}: must be a whole number, {least} or more")
    return int(value)


def brief(value: object) -> str:
    """A value as it is quoted in a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
