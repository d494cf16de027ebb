"""The way from a log to distributions: `reading` finds the times, and `fitting` fits them."""
