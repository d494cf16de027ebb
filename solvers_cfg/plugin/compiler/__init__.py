"""Compiling a Pyomo model into an NLP with derivatives."""
