"""Keeping what CasADi prints off the user's screen, while other threads go on printing."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# IPOPT's linear solver is not safe to run in two threads, and engines are shared between calls.
LOCK = threading.RLock()


class _Diverter:
    """Stands in for sys.stdout. One thread's text goes to `sink`, and the others' passes."""

    def __init__(self, sink: Callable[[str], Any]) -> None:
        self.original: Any = sys.stdout
        self.sink = sink
        self.thread: int | None = threading.get_ident()

    def write(self, text: str) -> int:
        if threading.get_ident() == self.thread:
            thread, self.thread = self.thread, None  # the sink may itself print
            try:
                self.sink(text)
            finally:
                self.thread = thread
        elif self.original is not None:
            self.original.write(text)
        return len(text)

    def flush(self) -> None:
        if threading.get_ident() != self.thread and self.original is not None:
            self.original.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)


@contextmanager
def diverting_output(sink: Callable[[str], Any] = len) -> Iterator[None]:
    """Send what this thread prints, CasADi included, to `sink`. By default it is dropped."""
    with LOCK:
        diverter = sys.stdout = _Diverter(sink)
        try:
            yield
        finally:
            diverter.thread = None
            if sys.stdout is diverter:
                sys.stdout = diverter.original
