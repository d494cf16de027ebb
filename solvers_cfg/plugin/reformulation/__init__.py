"""Changes of variables and of scale that help a solver, and leave the optimum where it is."""
