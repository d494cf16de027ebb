"""Pausing the garbage collector while many objects are made and none is dropped."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """As Pyomo's `PauseGC`, which raises if two threads leave it out of turn.

    Whoever finds the collector running pauses it, and starts it again.
    """
    running = gc.isenabled()
    try:
        if running:
            gc.disable()
        yield
    finally:
        if running:
            gc.enable()
