"""The model as Pyomo blocks, and the tools that read their expressions."""
