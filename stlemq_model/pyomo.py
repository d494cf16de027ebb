"""The Pyomo blocks and solvers.

Importing this registers stlemq.ipopt, stlemq.cyipopt, stlemq.search and stlemq.bonmin.
"""

from .formulations.pyomo.block import EmqBlock
from .formulations.pyomo.piecewise.block import PiecewiseEmqBlock
from .solvers_cfg.plugin.interface.names import register_as

__all__ = ["EmqBlock", "PiecewiseEmqBlock", "register_as"]
