"""Plant files and solver settings: TOML or JSON."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.plant import Plant

from .text import FileName, decode, read_bytes

MEGABYTES = 5  # room for some 200,000 repair samples
Settings = FileName | Mapping[str, Mapping[str, Any]]


def load_plant(path: FileName) -> Plant:
    """Read a plant file.

    Args:
        path: A TOML or JSON file with the keys of `Plant`, in any usual encoding.

    Returns:
        The plant.

    Raises:
        InputError: If the file cannot be read, or a key is unknown, missing or out of its range.

    Example:
        >>> import json, pathlib
        >>> import stlemq_model as emq
        >>> _ = pathlib.Path("plant.json").write_text(json.dumps(emq.paper.plant().to_dict()))
        >>> emq.load_plant("plant.json").max_rate
        2500.0
    """
    document = read_document(path)
    try:
        return Plant.from_dict(document)
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None


def load_settings(settings: Settings) -> dict[str, dict[str, Any]]:
    """Solver settings from a file or a dict: one table of options for each solver."""
    tables = settings if isinstance(settings, Mapping) else read_document(settings)
    for name, table in tables.items():
        if not isinstance(table, Mapping):
            raise InputError(
                f"settings: {name} = {brief(table)}: options belong in a table that is named "
                "after their solver, such as [ipopt]"
            )
    return {name: dict(table) for name, table in tables.items()}


def parse_value(text: str) -> Any:
    """A value typed on the command line: a number, a list, or else a word."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        try:
            return float(text)  # TOML does not allow .5 or 5.
        except ValueError:
            return text.strip()


def holds_json(path: FileName, text: str) -> bool:
    return Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{")


def read_document(path: FileName) -> dict[str, Any]:
    """The keys and values of a TOML or JSON file, not yet checked."""
    text = "".join(decode(read_bytes(path, MEGABYTES), path).lines())
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    is_json = holds_json(path, text)
    try:
        document = json.loads(text, object_pairs_hook=_once) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(document, dict):
        raise InputError(f"{path}: must hold a table of keys and values, not {brief(document)}")
    return document


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON would keep the last of two equal keys without a word."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table
