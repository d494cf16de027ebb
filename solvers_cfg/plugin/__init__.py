"""The Pyomo solvers: from a Pyomo model to an NLP, and from its solution back."""
