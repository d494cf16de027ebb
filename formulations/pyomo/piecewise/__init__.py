"""The best cost of a machine as a piecewise-linear model of one or two inputs.

`best_cost` is the function to be modelled, and `curves` measures it along lines, with the error
estimates of `margins`. For one input, `pieces` covers a curve with convex pieces. For two, `plane`
lays out strips, and `strips` covers each. `table` runs these steps for many machines at once.
`formulation` writes a table as a mixed-integer model, and `block` offers that to users.

The *allowance* at a point is how far the table may lie below the cost there: the tolerance, in
units of cost. A *pole* is an edge towards which the cost rises without bound.
"""
