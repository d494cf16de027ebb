"""Every private name of Pyomo that we use, and what differs between the versions that we support.

Pyomo has no public way to define a block type with a scalar form, to apply one node's operation,
or to hand a solution to `model.solutions.load_from`.
"""

from collections.abc import Callable, Sequence
from typing import Any

from pyomo.contrib.solver.common import solution_loader
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.core.base.block import BlockData
from pyomo.core.base.global_set import UnindexedComponent_index

# Pyomo 6.9 has another name for the first, and lacks the second.
SolutionLoader: Any = getattr(solution_loader, "SolutionLoader", None)
SolutionLoader = SolutionLoader or solution_loader.SolutionLoaderBase
UNKNOWN_SOLUTION = getattr(SolutionStatus, "unknown", SolutionStatus.noSolution)


def apply_operation(node: Any, values: Sequence[Any]) -> Any:
    """The value of an expression node whose arguments have these values."""
    return node._apply_operation(values)


def with_members(member: type) -> Callable[[Any], Any]:
    """Decorates a block type whose members are of the class `member`."""

    def decorate(block_type: Any) -> Any:
        block_type._ComponentDataClass = member
        return block_type

    return decorate


def initialize_scalar(block: Any, initialize_component: Callable[[], None]) -> None:
    """Set up a block that is its own only member."""
    BlockData.__init__(block, component=block)
    initialize_component()
    block._data[None] = block
    block._index = UnindexedComponent_index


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
