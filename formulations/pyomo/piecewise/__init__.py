"""The best cost of a machine as a piecewise-linear model of one or two inputs.

The table knows no Pyomo. `best_cost` is the function to be modelled, and `curves` measures it along
lines. For one input, `pieces` covers a curve with convex pieces. For two, `plane` lays out strips,
and `strips` covers each. `table` runs these steps for many machines at once. `formulation` writes a
table as a mixed-integer model, and `block` offers that to users.
"""
