"""What every result has in common: it prints as a table and turns into a dict."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any


class Record:
    """Mixed into the frozen dataclasses that hold results."""

    __slots__ = ()

    def to_dict(self) -> dict[str, Any]:
        """The result as plain dicts, lists and numbers."""
        assert is_dataclass(self)
        return {f.name: plain(getattr(self, f.name)) for f in fields(self) if f.name[0] != "_"}

    def __str__(self) -> str:
        return listing(self.to_dict())


def plain(value: Any) -> Any:
    """A value with every record and tuple in it unpacked."""
    if isinstance(value, Record):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def cell(value: object) -> str:
    """A value for reading: six digits, and cents on large numbers."""
    if isinstance(value, float):
        return f"{value:.2f}" if 1000 <= abs(value) < 1e12 else f"{value:.6g}"
    return "-" if value is None else str(value)


def table(rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns. Those that hold numbers are set to the right."""
    columns = []
    for values in zip(*rows, strict=True):
        texts = [cell(value) for value in values]
        justify = str.rjust if any(isinstance(v, float | int) for v in values) else str.ljust
        width = max(map(len, texts))
        columns.append([justify(text, width) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def tabulate(rows: Sequence[Mapping[str, object]]) -> str:
    """Dicts with the same keys, as a table under a header."""
    return table([list(rows[0]), *(list(row.values()) for row in rows)])


def listing(values: Mapping[str, Any]) -> str:
    """One name and value a line, nested dicts indented, lists left out."""
    rows: list[tuple[str, object]] = []
    for name, value in values.items():
        if isinstance(value, Mapping):
            rows += [(name, ""), *((f"  {key}", item) for key, item in value.items())]
        elif not isinstance(value, list):
            rows.append((name, value))
    return table(rows)
