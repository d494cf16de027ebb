"""Pictures. Each function draws on the axes given, or on new ones, and returns them."""

from stlemq_model.core.errors import missing_extra

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise missing_extra("matplotlib", "plot") from None

from .backtests import promise_and_replay, replayed_stock
from .canvas import save as save
from .costs import cost_contour, cost_curves, sweep
from .fits import fitted_survival
from .solvers import performance_profile
from .stock import draw_path as draw_path
from .stock import stock_path

__all__ = [
    "cost_contour",
    "cost_curves",
    "fitted_survival",
    "performance_profile",
    "promise_and_replay",
    "replayed_stock",
    "stock_path",
    "sweep",
]
