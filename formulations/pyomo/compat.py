"""Private names of Pyomo that we use, and what differs between the versions that we support.

Pyomo has no public way to define a block type with arguments of its own, to apply one node's
operation, or to hand a solution to `model.solutions.load_from`.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from pyomo.contrib.solver.common import solution_loader
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.core.base.block import BlockData, IndexedBlock
from pyomo.core.base.global_set import UnindexedComponent_index

# Pyomo 6.9 has another name for the first, and lacks the second.
SolutionLoader: Any = getattr(solution_loader, "SolutionLoader", None)
SolutionLoader = SolutionLoader or solution_loader.SolutionLoaderBase
UNKNOWN_SOLUTION = getattr(SolutionStatus, "unknown", SolutionStatus.noSolution)

Kind = TypeVar("Kind", bound=type)


def apply_operation(node: Any, values: Sequence[Any]) -> Any:
    """The value of an expression node whose arguments have these values."""
    return node._apply_operation(values)


def declare_block(member: type) -> Callable[[Kind], Kind]:
    """Decorates a subclass `Name` of `Block`, whose members are of the class `member`.

    Calling it then gives a `ScalarName` or, with index sets, an `IndexedName`. Pyomo's own
    `declare_custom_block` writes the class `Name` itself, which then can neither take arguments
    such as `plant` nor prepare all its members at once.
    """

    def decorate(container: Any) -> Any:
        def as_its_only_member(block: Any, *sets: Any, **keys: Any) -> None:
            BlockData.__init__(block, component=block)
            container.__init__(block, *sets, **keys)
            block._data[None] = block
            block._index = UnindexedComponent_index

        def variant(prefix: str, bases: tuple[type, ...], **body: Any) -> type:
            name, module = prefix + container.__name__, container.__module__
            kind: type = type(container)(name, bases, body | {"__module__": module})
            setattr(sys.modules[module], name, kind)  # where pickle looks for it
            return kind

        scalar = variant(
            "Scalar", (member, container), __init__=as_its_only_member, display=container.display
        )
        indexed = variant("Indexed", (container, IndexedBlock))

        def new(kind: type, *sets: Any, **_: Any) -> Any:
            if kind is container:
                kind = indexed if sets else scalar
            return object.__new__(kind)

        container.__new__ = staticmethod(new)
        container._ComponentDataClass = member
        return container

    return decorate


def legacy_results(solver: Any, model: Any, results: Any) -> tuple[Any, Any]:
    """`Results` as the older interface's `SolverResults`, and an empty solution for it."""
    legacy, solution = solver._map_results(model, results)
    legacy._smap_id = None
    return legacy, solution


def attach_solution(legacy: Any, solution: Any, symbols: Any) -> None:
    """Let `load_from` find the components that the solution's symbols stand for."""
    legacy.solution.insert(solution)
    legacy._smap = symbols
    legacy._smap_id = id(symbols)
