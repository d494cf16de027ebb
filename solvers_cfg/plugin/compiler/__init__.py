"""Compiling a Pyomo model into an NLP with derivatives.

`parsing` splits the model into terms (`tape`), records the shape of each (`recording`), and turns
each shape into `instructions`. At every solve, `batches` adds the present numbers and drops what a
0 multiplies (`zero_factors`). `program` adds up the batches and their `derivatives`, and
`translation` carries values between the model and the NLP. `cache` keeps the parse and the program
for the next solve.
"""
