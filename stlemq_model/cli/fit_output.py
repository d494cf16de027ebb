"""Where the result of `stlemq fit` goes: the screen, plant files and a picture."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Self

from stlemq_model.core.errors import InputError
from stlemq_model.files.plant_updates import PlantFile, Tables, files_beside, toml_lines, write_all

DEFAULT_UNIT = "hours"


@dataclass(frozen=True)
class Output:
    plant: PlantFile | None
    unit: str | None  # None leaves it to the log
    plot: Path | None
    as_json: bool
    warnings: list[str]

    @classmethod
    def checked(cls, into: str | None, unit: str | None, plot: Path | None, as_json: bool) -> Self:
        """Find out before the work starts whether its result can be stored."""
        if plot:
            import_module("stlemq_model.plots")  # Matplotlib may be missing
        plant, warnings = PlantFile(into) if into else None, []
        if plant and plant.time_unit and unit not in (None, plant.time_unit):
            raise InputError(
                f"--unit {unit}: {into} has time_unit = {plant.time_unit!r}, and would mix units"
            )
        if plant and not plant.time_unit and not unit:
            warnings.append(
                f"{into} has no time_unit, so the fit is in {DEFAULT_UNIT}. If its rates and costs "
                'are not per hour, add a line such as time_unit = "days" at its top and fit again.'
            )
        if plant:
            unit = unit or plant.time_unit or DEFAULT_UNIT
        return cls(plant, unit, plot, as_json, warnings)

    def store(self, tables: Tables) -> list[str]:
        """Write the tables into the plant, and return what to say of it."""
        if not self.plant:
            return []
        write_all({self.plant.path: self.plant.with_tables(tables)})
        self.warnings.extend(self.plant.doubts(tables))
        return [f"Wrote the {' and '.join(tables)} of {self.plant.path}."]

    def store_each(self, tables: Mapping[str, Tables], machines: list[str]) -> dict[str, Path]:
        """Write a copy of the plant for each machine. One that exists keeps its other keys."""
        if not self.plant:
            return {}
        paths = files_beside(self.plant.path, machines)
        contents = {}
        for name, own_tables in tables.items():
            path, base = paths[name], self.plant
            if path.is_symlink():
                raise InputError(f"{path}: is a link, which may lead out of the folder; remove it")
            if path.exists():
                base = PlantFile(path)
                if base.time_unit != self.plant.time_unit:
                    raise InputError(
                        f"{path} has another time_unit than {self.plant.path}; remove it"
                    )
                if _other_keys(base) != _other_keys(self.plant):
                    self.warnings.append(
                        f"{path} exists, and keeps its own values for all but failure and repair. "
                        f"Remove it to start again from {self.plant.path}."
                    )
            contents[path] = base.with_tables(own_tables)
            self.warnings.extend(
                text for text in base.doubts(own_tables) if text not in self.warnings
            )
        write_all(contents)
        return {name: paths[name] for name in tables}


def _other_keys(plant: PlantFile) -> dict[str, object]:
    return {key: value for key, value in plant.document.items() if key not in ("failure", "repair")}


def as_toml(remarks: list[str], tables: Tables, machine: str | None = None) -> str:
    """Remarks as comments, so that the whole output can go into a plant file."""
    lines = [f"# {line}".rstrip() for line in "\n".join(remarks).splitlines()]
    prefix = "" if machine is None else f"machines.{json.dumps(machine, ensure_ascii=False)}."
    for name, table in tables.items():
        lines += ["", f"[{prefix}{name}]", *toml_lines(table)]
    return "\n".join(lines)
