"""Writing results: whole files or none, valid JSON, and CSV that is safe in a spreadsheet."""

import csv
import io
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stlemq_model.core.errors import InputError
from stlemq_model.core.results import plain

from .text import FileName


@contextmanager
def staged(path: FileName) -> Iterator[Path]:
    """A scratch path to write to. On success it, and any files beside it, move into place."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot be written: it is not an ordinary file")
        target = target.resolve() if target.is_symlink() else target
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".stlemq-") as folder:
            yield Path(folder, target.name)
            for written in Path(folder).iterdir():
                if (final := target.with_name(written.name)).exists():
                    shutil.copymode(final, written)
                os.replace(written, final)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def write_text(path: FileName, text: str) -> None:
    with staged(path) as scratch:
        # Without a byte-order mark, a spreadsheet garbles the accents in a CSV file.
        marked = scratch.suffix.lower() == ".csv" and not text.isascii()
        scratch.write_text(text, encoding="utf-8-sig" if marked else "utf-8", newline="")


def to_json(value: Any) -> str:
    """One JSON document, with null for numbers that JSON cannot hold."""
    return json.dumps(_finite(plain(value)), indent=2, default=str) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, names))
    writer.writerows([_cell(row.get(name)) for name in names] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return "" if isinstance(value, float) and math.isnan(value) else value
