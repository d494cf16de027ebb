"""What users do with a plant: solve, check, compare, sweep, simulate and fit."""
