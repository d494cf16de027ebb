"""Repeated breakdowns for any distributions. docs/repeated.md derives what is computed here.

`refill` says what the cycle needs, and `dips` is the law behind it. `direct` integrates that law
for one policy. `fitted` gives the same as algebra for every policy: `building` tabulates the law
(`tables`), and fits the tables with `gaussians` and a `spline`. `nodes` takes the Gaussians'
expectations, and `corners` keeps a repair time's steps out of the spline.
"""
