"""The best cost of a machine as a piecewise-linear model."""
