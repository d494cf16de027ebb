"""Problem P1 as solvers see it, and one adapter for each solver."""
