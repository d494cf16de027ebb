"""The model as Pyomo blocks, and the tools that read their expressions.

Start at `block`. It builds the cycle's expressions through `algebra` and `collect`, ties in the
host model's components with `links`, and adds the plant's `limits`. Solvers see a block through
`machine` and `gaps`. `values` evaluates any Pyomo expression quickly, with `batched_values` for
many alike, and `quick_value` lets `pyo.value` use it. `piecewise` is the linear block.
"""
