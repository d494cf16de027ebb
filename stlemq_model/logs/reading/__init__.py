"""Logs of runs, of repairs and of stops, as factories export them."""
