"""The Pyomo solvers: from a Pyomo model to an NLP, and from its solution back.

Start at `solve` in `interface/solver.py`. docs/architecture.md has a picture of the steps.
"""
