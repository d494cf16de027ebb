"""What the cycle needs to know of a refill that may fail again and again."""

from typing import NamedTuple, Protocol

from stlemq_model.core.algebra import Algebra, Expr
from stlemq_model.core.integration.lives import Life


class Refill(NamedTuple):
    """The dips of a refill, with stock in mean outages.

    The last four fields are expectations over a cycle, which adds nothing unless its run fails.
    """

    size: Expr  # failures in one dip
    frequency: Expr  # dips per unit of stock gained, in the long run
    depth: Expr  # a dip's area over its size: the mean depth of the stock that it loses
    overrun: Expr | None  # more depth, all of it in backlog, at loads beyond those of a fit
    early: Expr  # dips after the first, less frequency * the stock to refill
    early_mean: Expr  # the mean of `early` over all thresholds up to this one
    area: Expr  # of backlog, but for what the rule's `shortfall` gives for the first repair
    reach: Expr  # the stock lost below 0, likewise


class Levels(NamedTuple):
    """A policy as the refill sees it, with stock in mean outages."""

    w: Expr  # log(run length / failure unit)
    b: Expr  # log(threshold - safety stock)
    reserve: Expr  # the safety stock; None if the rule takes none


class RefillRule(Protocol):
    """A way to find a `Refill`."""

    @property
    def mean_life(self) -> Expr:
        """In failure units."""
        ...

    def __call__(self, ops: Algebra, life: Life, at: Levels, load: Expr, service: bool) -> Refill:
        """Without `service`, `reach` may be left at 0."""
        ...
