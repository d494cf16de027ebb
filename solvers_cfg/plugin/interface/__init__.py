"""The solvers as Pyomo sees them: their names, options and results."""
