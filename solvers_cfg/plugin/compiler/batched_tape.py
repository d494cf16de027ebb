"""Recording many like terms abreast, so that Python takes each step of their tape only once."""

import operator
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from .tape import BINARY, Reader, Tape, kind_of

Column = Sequence[Any]  # the nodes at one place in each term

_FEWEST, _MOST = 12, 250  # terms at once: fewer gain nothing, and more fall out of the cache
_ARGS = operator.attrgetter("args")


class _Unlike(Exception):
    """The terms differ here. Those with equal `marks` do not."""

    def __init__(self, marks: Iterable[Hashable]) -> None:
        self.marks = list(marks)


def record_all(reader: Reader, terms: Sequence[Any]) -> list[Tape]:
    """The tape of each term, as `reader.record` gives it. Like terms get one and the same code."""
    tapes: dict[int, Tape] = {}
    everyone = range(len(terms))
    groups: list[Sequence[int]] = [everyone[i : i + _MOST] for i in everyone[::_MOST]]
    while groups:
        group = groups.pop()
        if len(group) < _FEWEST:
            tapes.update((i, reader.record(terms[i])) for i in group)
            continue
        try:
            tapes.update(zip(group, _record(reader, [terms[i] for i in group]), strict=True))
        except _Unlike as unlike:
            parts = defaultdict(list)
            for i, mark in zip(group, unlike.marks, strict=True):
                parts[mark].append(i)
            groups += parts.values()
    return [tapes[i] for i in everyone]


def _common(marks: Iterable[Any]) -> Any:
    """What all the terms have at this place."""
    marks = list(marks)
    if marks.count(marks[0]) < len(marks):
        raise _Unlike(marks)
    return marks[0]


def _record(reader: Reader, roots: Column) -> Iterator[Tape]:
    code: list[Hashable] = []
    leaves: dict[str, list[Column]] = {"variable": [], "constant": [], "parameter": []}
    seen: dict[int, tuple[int, Column]] = {}  # by the id of the first term's node
    stack = [roots]
    while stack:
        column = stack.pop()
        first = column[0]
        if earlier := seen.get(id(first)):
            _common(map(operator.is_, column, earlier[1]))
            code.append(earlier[0])
            continue
        alike = len(set(map(type, column))) == 1
        kind = kind_of(first) if alike else _common(map(kind_of, column))
        if kind != "constant":
            seen[id(first)] = len(code), column
        if kind == "named":
            stack.append(reader.open_all(column))
        elif kind in ("variable", "sum") and (others := _substitutes(reader, column)):
            stack.append(others)
        elif kind in leaves:
            if kind == "variable" and _common(node.fixed for node in column):
                reader.fixed.update(zip(map(id, column), column, strict=True))
                kind = "parameter"
            leaves[kind].append(column)
            code.append(kind)
        else:
            args = list(map(_ARGS, column))
            code.append(kind if kind in BINARY else (_name(kind, column), _common(map(len, args))))
            stack += zip(*args, strict=True)

    whole = tuple(code)
    rows = (
        zip(*columns, strict=True) if columns else [()] * len(roots) for columns in leaves.values()
    )
    for root, variables, constants, parameters in zip(roots, *rows, strict=True):
        # Sharing was read from the first term, and a tape must not hold a variable twice.
        repeats = len(set(map(id, variables))) < len(variables)
        yield reader.record(root) if repeats else Tape(whole, variables, constants, parameters)


def _substitutes(reader: Reader, column: Column) -> Column:
    """What to read in the nodes' place, or nothing."""
    if reader.substitutes.keys().isdisjoint(map(id, column)):
        return ()
    _common(id(node) in reader.substitutes for node in column)
    return [reader.substitutes[id(node)] for node in column]


def _name(kind: str, column: Column) -> Any:
    if kind == "function":
        return _common(node.getname() for node in column)
    return _common(node.strict for node in column) if kind == "order" else kind
