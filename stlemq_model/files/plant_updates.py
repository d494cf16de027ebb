"""Putting fitted tables into a plant file, and leaving the rest of it as it is."""

import codecs
import hashlib
import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Item, Table

from stlemq_model.core.errors import InputError, suggest
from stlemq_model.core.plant import Plant
from stlemq_model.core.units import SECONDS

from .documents import MEGABYTES, holds_json, read_document
from .output import staged
from .text import FileName, decode, read_bytes

Tables = Mapping[str, Mapping[str, Any]]
_DROPPED = "dropped by stlemq fit"


class PlantFile:
    """A plant file as it is stored. It may still lack its `failure` and `repair`."""

    def __init__(self, path: FileName) -> None:
        self.path = Path(path)
        if not self.path.exists():
            raise InputError(
                f"{path}: there is no such plant file; 'stlemq init {path}' writes one"
            )
        self.document = read_document(path)
        if not self.document.keys() & Plant.model_fields.keys():
            raise InputError(f"{path}: is not a plant file, since it has none of a plant's keys")
        self.time_unit: str | None = self.document.get("time_unit")
        if self.time_unit is not None and str(self.time_unit) not in SECONDS:
            hint = suggest(self.time_unit, SECONDS)
            raise InputError(f"{path}: time_unit = {self.time_unit!r}: {hint}")

    def with_tables(self, tables: Tables) -> bytes:
        """The file's content with other tables, in its own encoding and line ends."""
        stored = decode(read_bytes(self.path, MEGABYTES), self.path)
        # The bytes of an unknown code page pass through unchanged.
        codec = codecs.lookup("utf-8" if stored.guessed else stored.encoding)
        text = codec.decode(stored.data, "surrogateescape")[0]
        mark = "\ufeff" * text.startswith("\ufeff")
        line_end = next((end for end in ("\r\n", "\r") if end in text), "\n")
        text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")

        wanted = self.document | {name: _rounded(table) for name, table in tables.items()}
        if holds_json(self.path, text):
            text = json.dumps(wanted, indent=2) + "\n"
        else:
            text = _edited_toml(text, {name: wanted[name] for name in tables})
            if tomllib.loads(text) != wanted:
                raise InputError(f"{self.path}: its layout cannot be kept; paste the tables in")
        content = codec.encode(mark + text.replace("\n", line_end), "surrogateescape")[0]
        if len(content) > MEGABYTES * 1_000_000:
            raise InputError(
                f"{self.path}: would pass the limit of {MEGABYTES} MB for a plant file"
            )
        return content

    def doubts(self, tables: Tables) -> list[str]:
        """What a user should know about the plant once it has these tables."""
        found = []
        old = self.document.get("failure")
        had_stress = isinstance(old, dict) and old.get("stress_exponent")
        if had_stress and "failure" in tables and "stress_exponent" not in tables["failure"]:
            found.append(
                "The fitted life does not depend on the rate, so the stress_exponent and "
                "reference_rate of the life that it replaces are gone."
            )
        try:
            Plant.from_dict(self.document | dict(tables))
        except InputError as error:
            found.append(
                f"{self.path} is not ready to solve: {'; '.join(str(error).splitlines())}."
            )
        return found


def write_all(contents: Mapping[Path, bytes]) -> None:
    """No file is replaced until all are written."""
    with ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(staged(path)).write_bytes(content)


def files_beside(path: Path, machines: Iterable[str]) -> dict[str, Path]:
    """A file name for each machine, such as plant-M1.toml, that is safe on any system."""
    safe = {name: re.sub(r"[^\w-]+", "_", name).strip("_")[:40] for name in machines}
    uses = Counter(part.casefold() for part in safe.values())
    found = {}
    for name, part in safe.items():
        if not part or uses[part.casefold()] > 1:
            # No other name has a dot, and the same machine gets the same file in every run.
            part = f"{part or 'machine'}.{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        found[name] = path.with_name(f"{path.stem}-{part}{path.suffix}")
    return found


def toml_lines(table: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_toml_value(value)}" for key, value in _rounded(table).items()]


def _rounded(table: Mapping[str, Any]) -> dict[str, Any]:
    """Seven digits are more than any log supports."""

    def short(value: Any) -> Any:
        if isinstance(value, list):
            return [short(item) for item in value]
        return float(f"{value:.7g}") if isinstance(value, float) else value

    return {key: short(value) for key, value in table.items()}


def _toml_value(value: Any) -> str:
    if isinstance(value, list):
        lines = (", ".join(map(repr, value[i : i + 8])) for i in range(0, len(value), 8))
        return "[\n" + "".join(f"    {line},\n" for line in lines) + "]"
    return json.dumps(value)


def _edited_toml(text: str, tables: Tables) -> str:
    document = tomlkit.parse(text if text.endswith("\n") else f"{text}\n")
    for name, new in tables.items():
        values = {key: tomlkit.value(_toml_value(value)) for key, value in new.items()}
        old = document.get(name)
        if isinstance(old, tomlkit.items.InlineTable):
            pairs = ", ".join(f"{key} = {json.dumps(value)}" for key, value in new.items())
            document[name] = tomlkit.value(f"{{ {pairs} }}")
        elif isinstance(old, Mapping):
            _edit_table(old, values)
        else:
            document[name] = values
    # A key that went leaves its comment behind.
    dropped = rf'(?m)^([ \t]*)(\S[^=\n]*?)[ \t]*= *"{_DROPPED}"[ \t]*#'
    return re.sub(dropped, r"\1# \2 (not in use):", document.as_string())


def _edit_table(table: Table | Any, values: Mapping[str, Item]) -> None:
    for key in [key for key in table if key not in values]:
        if isinstance(table[key], Item) and table[key].trivia.comment:
            table[key] = _DROPPED
        else:
            del table[key]
    for key, value in values.items():
        table[key] = value
