"""The paper's own plants, its Section 6, and its tables and figures computed afresh.

T. Chakraborty, S. S. Chauhan and B. C. Giri, "Joint effect of stock threshold level and production
policy on an unreliable production environment", Applied Mathematical Modelling (online 2012).
"""

from .instances import plant
from .report import write_report
from .section6 import cycle_length, fixed_rate, w2
from .tables import tables

__all__ = ["cycle_length", "fixed_rate", "plant", "tables", "w2", "write_report"]
