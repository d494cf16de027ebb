"""Options and output that the commands share."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stlemq_model.core.errors import InputError
from stlemq_model.core.results import plain
from stlemq_model.files.output import to_csv, to_json, write_text

if TYPE_CHECKING:
    from stlemq_model.core.plant import Plant

Command = Callable[..., None]


def together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def file(name: str) -> Path:
    """A file to write, checked before the work starts. Click shows this function's name."""
    if Path(name).is_dir() or not Path(name).parent.is_dir():
        raise click.BadParameter(f"{name} must name a file in a folder that exists")
    return Path(name)


OUTPUT = file
set_option = click.option(
    "--set", "changes", multiple=True, metavar="PATH=VALUE", help="Override a value; repeatable."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
plant_options = together(click.argument("path", metavar="PLANT"), set_option, json_option)
solver_options = together(
    click.option("--start", nargs=2, type=float, metavar="P S", help="Solve locally from here."),
    click.option("--settings", metavar="FILE", help="Solver options, one table for each solver."),
)
simulation_options = together(
    click.option("--cycles", default=100_000, show_default=True, help="Cycles to simulate."),
    click.option("--seed", default=0, show_default=True, help="The simulation's seed."),
)
rows_options = together(
    click.option("--csv", "as_csv", is_flag=True, help="Print CSV."),
    click.option("--out", type=OUTPUT, help="Write the rows to a .csv or .json file."),
)
dialect_options = together(
    click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark."),
    click.option("--encoding", help="The table's text encoding, such as cp1250."),
    click.option("--sheet", help="The sheet of an xlsx file; by default the first that suits."),
)


def assignments(flag: str, texts: Iterable[str]) -> dict[str, Any]:
    from stlemq_model.files.documents import parse_value

    found = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{flag} {text}: must be NAME=VALUE")
        found[name.strip()] = parse_value(value)
    return found


def read_plant(path: str, changes: Sequence[str]) -> "Plant":
    from stlemq_model.files.documents import load_plant

    return load_plant(path).replace(assignments("--set", changes))


def warn(messages: Iterable[str]) -> None:
    """Print each warning once, to standard error."""
    said = click.get_current_context().meta.setdefault("warned", set())
    for message in messages:
        if message not in said:
            said.add(message)
            click.echo(f"Warning: {message}", err=True)


def say(text: str) -> None:
    """Print a result. A label that the output's code page lacks is neither lost nor fatal."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        if not sys.stdout.isatty():  # Windows gives files and pipes a code page
            click.echo(text.encode("utf-8", "backslashreplace"), nl=False)
            return
        text = text.encode(encoding, "backslashreplace").decode(encoding)
    click.echo(text, nl=False)


def show(result: object, as_json: bool, extras: Mapping[str, Any] | None = None) -> None:
    """Print a result as its table, or with `extras` as one JSON document."""
    say(to_json(plain(result) | dict(extras or {})) if as_json else f"{result}\n")


def protect(out: Path | None, inputs: Iterable[str | None]) -> None:
    if out and out.resolve() in {Path(name).resolve() for name in inputs if name}:
        raise InputError(f"{out} is an input of this command; write to another file")


def check_row_file(out: Path | None) -> None:
    if out and out.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"--out {out}: must end in .csv or .json")


def emit_rows(
    rows: Sequence[Mapping[str, Any]], out: Path | None, as_json: bool, as_csv: bool
) -> bool:
    """Write and print rows as the flags ask, and say whether they were printed."""
    if out:
        write_text(out, to_json(rows) if out.suffix.lower() == ".json" else to_csv(rows))
    if as_json or as_csv:
        say(to_json(rows) if as_json else to_csv(rows))
    return as_json or as_csv
