"""Solver settings, one adapter per solver, and the Pyomo solver plugin."""
