"""The CasADi function."""

from .formulations.casadi_function import emq_function

__all__ = ["emq_function"]
