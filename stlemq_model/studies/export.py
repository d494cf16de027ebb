"""P1 as an NL file."""

from pathlib import Path

from stlemq_model.core.plant import Plant
from stlemq_model.files.output import staged
from stlemq_model.files.text import FileName
from stlemq_model.formulations.pyomo.block import p1_model


def export_nl(plant: Plant, path: FileName) -> list[Path]:
    """Write the NL file, with its variables' and rows' names beside it in .col and .row files."""
    model = p1_model(plant)
    with staged(path) as scratch:
        model.write(str(scratch), format="nl", io_options={"symbolic_solver_labels": True})
        names = sorted(file.name for file in scratch.parent.iterdir())
    return [Path(path).with_name(name) for name in names]
