"""How the expectations in a cycle become plain algebra, and how that is checked.

`rules` builds the rule for a plant, and `layout` splits a rule into its form and its numbers.
The algebra is in `lives` for the run, and in `shortfall` or `steps` for the first repair. Its
numbers come from `curves`, which fits with `rational` and `aaa`, and from `quadrature`, which
chooses the nodes. `repeated` adds the later failures, and `adaptive` is the independent check.
"""
