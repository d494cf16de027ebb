"""Running a solver inside someone else's process: their signal handlers, threads and output."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

# IPOPT's linear solver is not safe to run in two threads, and engines are shared between calls.
LOCK = threading.RLock()
_SIGNALS = tuple(signal.valid_signals())


class Held:
    """An exception that waits until the solver has returned."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def call(self, function: Callable[..., Any], *args: Any) -> None:
        try:
            function(*args)
        except BaseException as error:
            self.error = self.error or error


class _Handler:
    """Runs a signal handler at once, and holds what it raises."""

    def __init__(self, original: Callable[..., Any], held: Held) -> None:
        self.original, self._held = original, held

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self._held.call(self.original, number, frame)


@contextmanager
def holding_exceptions() -> Iterator[Held]:
    """Raise at the end what signal handlers raise meanwhile, Ctrl-C included.

    An exception thrown through CasADi or IPOPT is swallowed, or comes back as an internal error.
    """
    held, handlers = Held(), {}
    try:
        if threading.current_thread() is threading.main_thread():  # no other runs handlers
            for number in _SIGNALS:
                if callable(original := signal.getsignal(number)):
                    handlers[number] = _Handler(original, held)
                    signal.signal(number, handlers[number])
        yield held
    finally:
        for number, handler in handlers.items():
            original = handler.original
            if signal.getsignal(number) is handler:  # else the handler has set another
                signal.signal(number, original)
        if held.error is not None:
            raise held.error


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
