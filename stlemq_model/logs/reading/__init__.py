"""Logs of runs, of repairs and of stops, as factories export them.

Start at `stops` or `durations`. Each finds its `columns` by their `headings`, keeps their cells in
`entries`, and reads those with `timestamps` and `lengths`. For stops, `stop_columns` chooses the
columns and `stop_times` turns them into seconds.

In this package `notes` are what the user will see as warnings, and an `account` says how the file
was read. In `fitting` and in the results, those two are called `warnings` and `notes`.
"""
