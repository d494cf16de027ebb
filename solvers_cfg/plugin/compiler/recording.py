"""Recording terms as tapes.

A large model has many terms of one shape, so terms are walked together, a column of nodes at a
time, and Python takes each step once for all of them. Where they turn out to differ, they are split
into groups that agree so far, and each group is walked again.
"""

import operator
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from .tape import BINARY, LEAVES, Reader, Tape, kind_of

Column = Sequence[Any]  # the nodes at one place in each term

_MOST = 250  # terms at once: more fall out of the processor's cache
_ARGS = operator.attrgetter("args")


class _Unlike(Exception):
    """The terms differ here. Those with equal `marks` do not."""

    def __init__(self, marks: Iterable[Hashable]) -> None:
        self.marks = list(marks)


def record(reader: Reader, terms: Sequence[Any]) -> list[Tape]:
    """The tape of each term. Terms that were walked together get one and the same code."""
    tapes: dict[int, Tape] = {}
    everyone = range(len(terms))
    groups: list[Sequence[int]] = [everyone[i : i + _MOST] for i in everyone[::_MOST]]
    while groups:
        group = groups.pop()
        try:
            tapes.update(zip(group, _record_alike(reader, [terms[i] for i in group]), strict=True))
        except _Unlike as unlike:
            parts = defaultdict(list)
            for i, mark in zip(group, unlike.marks, strict=True):
                parts[mark].append(i)
            groups += parts.values()
    return [tapes[i] for i in everyone]


def _record_alike(reader: Reader, roots: Column) -> list[Tape]:
    """Raises `_Unlike` unless the terms have one shape. A large model spends its time here."""
    code: list[Hashable] = []
    leaves: dict[str, list[Column]] = {kind: [] for kind in LEAVES}
    seen: dict[int, tuple[int, Column]] = {}  # position and column, by the id of its first node
    stack = [roots]
    while stack:
        column = stack.pop()
        first = column[0]
        if earlier := seen.get(id(first)):
            position, same_column = earlier
            _common(map(operator.is_, column, same_column))
            code.append(position)
            continue
        one_class = len(set(map(type, column))) == 1
        kind = kind_of(first) if one_class else _common(map(kind_of, column))
        if kind != "constant":
            seen[id(first)] = len(code), column
        if kind in BINARY:
            code.append(kind)
            stack += zip(*map(_ARGS, column), strict=True)
        elif kind == "named":  # it takes the position of its content
            stack.append(reader.open_all(column))
        elif kind in ("variable", "sum") and (others := _substitutes(reader, column)):
            stack.append(others)
        elif kind in leaves:
            kind = _kind_of_leaves(reader, kind, column)
            leaves[kind].append(column)
            code.append(kind)
        else:
            args = list(map(_ARGS, column))
            code.append((_name(kind, column), _common(map(len, args))))
            stack += zip(*args, strict=True)
    return _tapes(tuple(code), leaves, len(roots))


def _tapes(code: tuple[Hashable, ...], leaves: dict[str, list[Column]], count: int) -> list[Tape]:
    """Each term's tape, from the columns of each kind of leaf."""
    by_term = {
        kind: list(zip(*columns, strict=True)) or [()] * count for kind, columns in leaves.items()
    }
    # Which nodes are shared was read from the first term, and no tape may hold a variable twice.
    _common(len(set(map(id, variables))) for variables in by_term["variable"])
    own = zip(by_term["variable"], by_term["constant"], by_term["parameter"], strict=True)
    return [Tape(code, *own_leaves) for own_leaves in own]


def _common(marks: Iterable[Any]) -> Any:
    """What all the terms have at this place."""
    marks = list(marks)
    if marks.count(marks[0]) < len(marks):
        raise _Unlike(marks)
    return marks[0]


def _kind_of_leaves(reader: Reader, kind: str, column: Column) -> str:
    """A fixed variable is read as a parameter."""
    if kind == "variable" and _common(node.fixed for node in column):
        reader.fixed.update(zip(map(id, column), column, strict=True))
        return "parameter"
    return kind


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
