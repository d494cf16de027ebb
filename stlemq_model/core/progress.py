"""A sign of life from long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

PATIENCE = 2.0  # seconds of work before the first report
PAUSE = 0.5  # seconds between two reports


@contextmanager
def progress(shown: bool = True) -> Iterator[Callable[[str], None]]:
    """Yields a function that says how far the work is, on one line of a terminal.

    Quick work shows nothing, nor does any work whose standard error is a file or a pipe. The line
    is wiped at the end.
    """
    stream = sys.stderr
    shown = shown and stream is not None and stream.isatty()
    due, width = perf_counter() + PATIENCE, 0

    def report(text: str) -> None:
        nonlocal due, width
        if shown and perf_counter() >= due:
            print(f"\r{text:<{width}}", end="", file=stream, flush=True)
            due, width = perf_counter() + PAUSE, max(width, len(text))

    try:
        yield report
    finally:
        if width:
            print(f"\r{'':<{width}}\r", end="", file=stream, flush=True)
