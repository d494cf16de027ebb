"""The cycle's terms as a CasADi function and as a Pyomo block."""
