"""Repeated breakdowns for any distributions. docs/repeated.md derives what is computed here.

`later` says what the cycle needs, and integrates it directly from the law in `dips`. `fitted` gives
the same as algebra: `building` tabulates it (`tables`, `lattice`) and fits that (`surfaces`).
"""
