"""The solvers' names in Pyomo's two factories. Importing this registers them."""

from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory

from .legacy import Legacy
from .solver import CyipoptSolver, IpoptSolver

IPOPT, CYIPOPT = "stlemq.ipopt", "stlemq.cyipopt"
_SOLVERS: dict[str, Any] = {IPOPT: IpoptSolver, CYIPOPT: CyipoptSolver}

for _name, _solver in _SOLVERS.items():
    _legacy = type(f"Legacy{_solver.__name__}", (Legacy, _solver), {})
    SolverFactory.register(_name, doc=_solver.__doc__)(_solver, _legacy)
