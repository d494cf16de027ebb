"""The Pyomo block. Importing this also registers the solvers stlemq.ipopt and stlemq.cyipopt."""

from .formulations.pyomo_block import EmqBlock
from .solvers_cfg.plugin import names  # noqa: F401

__all__ = ["EmqBlock"]
