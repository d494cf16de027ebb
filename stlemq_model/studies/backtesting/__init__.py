"""A policy run against a log of stops.

Start at `study`. It turns a history into a `failure_log`, and `replay` follows the stock through
that. `resampling` and `ranges` give the 90% range, `findings` the warnings, and `result` the text.
"""
