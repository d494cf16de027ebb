"""Repeated breakdowns for any distributions. docs/repeated.md derives what is computed here.

`refill` says what the cycle needs, and `dips` finds the law of the dips behind it, by the
transforms in `fourier`. `direct` integrates that law over the `first_failure` for one policy.
`fitted` gives the same as algebra for every policy: `building` tabulates the law (`tables`, at a
`resolution`), and fits the tables with `gaussians`, and the `backlog` with a `spline`. `nodes`
takes the Gaussians' expectations, and `corners` keeps a repair time's steps out of the spline.
"""
