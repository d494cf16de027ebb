"""A search for a better local optimum of a plan, by restarts of IPOPT.

Each machine's decisions form a subproblem (`subproblems`). With the duals of the best solution so
far, the Lagrangian says what a subproblem gains by moving alone (`lagrangian`). Its local minima
are candidates (`candidates`), a move takes one or more of them (`moves`), and IPOPT restarts from
each move (`restarts`), on one independent part of the plan at a time (`parts`).
"""
