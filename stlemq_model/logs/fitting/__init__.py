"""Failure and repair distributions from a plant's records."""

from .fits import fit_failure, fit_repair
from .results import Fit, Sample

__all__ = ["Fit", "Sample", "fit_failure", "fit_repair"]
