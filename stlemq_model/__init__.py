"""An unreliable machine with a stock threshold, ready for planning NLPs.

Use it as::

    import stlemq_model as emq

    best = emq.solve(emq.load_plant("plant.toml"))

Names load when first used, so the command's `--help` and a lone `evaluate` start quickly.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.assumptions import check
    from .core.errors import AccuracyWarning, InputError
    from .core.evaluation import Evaluation, evaluate
    from .core.plant import Plant
    from .files.documents import load_plant
    from .logs.fitting import fit_failure, fit_repair
    from .logs.fitting.stops import fit_stops
    from .solvers_cfg.registry import register_solver
    from .studies.backtesting.study import backtest
    from .studies.comparison import compare
    from .studies.sensitivity import sensitivities
    from .studies.simulation import simulate
    from .studies.solution import Solution
    from .studies.solving import solve
    from .studies.sweep import solve_many

# A clone has `formulations` and `solvers_cfg` at its top, and links to them here. Without symlinks,
# as on Windows, Git leaves a small text file in place of each link.
if os.path.isfile(os.path.join(__path__[0], "formulations")):
    __path__.append(os.path.dirname(__path__[0]))

__all__ = [
    "AccuracyWarning",
    "Evaluation",
    "InputError",
    "Plant",
    "Solution",
    "backtest",
    "check",
    "compare",
    "evaluate",
    "fit_failure",
    "fit_repair",
    "fit_stops",
    "load_plant",
    "register_solver",
    "sensitivities",
    "simulate",
    "solve",
    "solve_many",
]

_HOMES = {
    "core.errors": ("AccuracyWarning", "InputError"),
    "core.evaluation": ("Evaluation", "evaluate"),
    "core.plant": ("Plant",),
    "files.documents": ("load_plant",),
    "solvers_cfg.registry": ("register_solver",),
    "core.assumptions": ("check",),
    "studies.backtesting.study": ("backtest",),
    "studies.comparison": ("compare",),
    "logs.fitting": ("fit_failure", "fit_repair"),
    "logs.fitting.stops": ("fit_stops",),
    "studies.sensitivity": ("sensitivities",),
    "studies.simulation": ("simulate",),
    "studies.solution": ("Solution",),
    "studies.solving": ("solve",),
    "studies.sweep": ("solve_many",),
}


def __getattr__(name: str) -> Any:
    if name in ("casadi", "paper", "plots", "pyomo"):
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__all__]
