"""The Pyomo block and solvers.

Importing this registers stlemq.ipopt, stlemq.cyipopt, stlemq.search and stlemq.bonmin.
"""

from .formulations.pyomo_block import EmqBlock
from .solvers_cfg.pyomo_names import register_as

__all__ = ["EmqBlock", "register_as"]
