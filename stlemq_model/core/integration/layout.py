"""A rule split in two: a layout that many plants share, and one flat vector of numbers for each.

A rule is a tree of `Part`s. Its floats and arrays are its numbers. Everything else in it, such as
the classes, the flags, the whole numbers and the arrays' shapes, is its layout. Binding a layout
to symbols gives one function for all its plants, and binding it to a matrix costs them all at once.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stlemq_model.core.algebra import Array


@dataclass(frozen=True, eq=False)
class Part:
    """A formula and its numbers. Subclass it as a `@dataclass(frozen=True, eq=False)`.

    A field is a float, an array, a part, a plain tuple of these, or any other hashable value, which
    then belongs to the layout. Methods must not branch on a float or an array, nor hand one to
    `math`: in a bound part each entry may be a symbol, or have a last axis that runs over plants.
    `Algebra.sums` takes arrays of all three kinds.
    """

    @property
    def layout(self) -> "Layout":
        """Equal for two parts just when they differ in nothing but their numbers."""
        return self._split[0]

    @property
    def numbers(self) -> Array:
        """Every float and array entry, in the order that `Layout.bind` reads them."""
        return self._split[1]

    @cached_property
    def _split(self) -> tuple["Layout", Array]:
        leaves: list[ArrayLike] = [np.empty(0)]
        tree = _outline(self, leaves)
        numbers = np.concatenate(leaves)
        return Layout(tree, len(numbers)), numbers

    def bound_to(self, numbers: NDArray[Any]) -> Self:
        """A part of this layout with other numbers."""
        part: Self = self.layout.bind(numbers)
        return part

    def select(self, plants: NDArray[Any]) -> Self:
        """Of a `stacked` part, the part for some of its plants."""
        if self.numbers.ndim == 1:
            return self
        return self.bound_to(self.numbers.take(plants, axis=1))  # indexing would scatter each row


@dataclass(frozen=True)
class Layout:
    """A part without its numbers, of which it takes `size`."""

    tree: Hashable
    size: int

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.tree)  # once, since a sweep looks a layout up for every plant

    @cached_property
    def _leaf_shapes(self) -> list[tuple[int, ...]]:
        return list(_shapes(self.tree))

    def bind(self, numbers: NDArray[Any]) -> Any:
        """The part with these numbers: floats, symbols, or a row over plants for each."""
        leaves = iter(_cut(numbers, self._leaf_shapes))
        part = _rebuild(self.tree, leaves)
        part.__dict__["_split"] = self, numbers  # which cannot be read off symbols or rows
        return part


P = TypeVar("P", bound=Part)


def stacked(parts: Sequence[P]) -> P:
    """One part for many plants of one layout. If all have the same part, it stays scalar."""
    if all(part is parts[0] for part in parts):
        return parts[0]
    return parts[0].bound_to(np.column_stack([part.numbers for part in parts]))


class _Leaf(NamedTuple):
    shape: tuple[int, ...]


class _Branch(NamedTuple):
    kind: type
    children: tuple[Hashable, ...]


_SCALAR = _Leaf(())


def _outline(value: Any, leaves: list[ArrayLike]) -> Hashable:
    """The value with a `_Leaf` for each float or array, which is added to `leaves`."""
    if isinstance(value, float):
        leaves.append([value])
        return _SCALAR
    if isinstance(value, np.ndarray):
        leaves.append(value.ravel())
        return _Leaf(value.shape)
    if isinstance(value, Part):
        children = [getattr(value, name) for name in value.__dataclass_fields__]
    elif type(value) is tuple:
        children = list(value)
    else:
        static: Hashable = value
        return static
    return _Branch(type(value), tuple([_outline(child, leaves) for child in children]))


def _shapes(tree: Hashable) -> Iterator[tuple[int, ...]]:
    if isinstance(tree, _Leaf):
        yield tree.shape
    elif isinstance(tree, _Branch):
        for child in tree.children:
            yield from _shapes(child)


def _cut(numbers: NDArray[Any], shapes: list[tuple[int, ...]]) -> Iterator[Any]:
    start = 0
    for shape in shapes:
        end = start + math.prod(shape)
        yield numbers[start:end].reshape(shape + numbers.shape[1:]) if shape else numbers[start]
        start = end


def _rebuild(tree: Hashable, leaves: Iterator[Any]) -> Any:
    if isinstance(tree, _Leaf):
        return next(leaves)
    if not isinstance(tree, _Branch):
        return tree
    children = [_rebuild(child, leaves) for child in tree.children]
    return tuple(children) if tree.kind is tuple else tree.kind(*children)
