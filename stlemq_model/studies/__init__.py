"""What users do with a plant: solve, compare, sweep, simulate and backtest."""
