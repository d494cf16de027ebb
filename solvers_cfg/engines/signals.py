"""Signal handlers that raise, as on Ctrl-C, while a solver's compiled code is running."""

import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_SIGNALS = tuple(signal.valid_signals())
_sigaction = ctypes.CDLL(None).sigaction if os.name == "posix" else None
_ACTION_BYTES = 512  # more than any system's `struct sigaction`, which we never look into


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


def _set_python_handler(number: int, handler: Callable[..., Any]) -> None:
    """As `signal.signal`, but what the system calls for the signal stays as it is.

    That may be a handler in C, such as `faulthandler`'s, which `signal.signal` would drop.
    """
    action = ctypes.create_string_buffer(_ACTION_BYTES)
    saved = _sigaction is not None and _sigaction(int(number), None, action) == 0
    signal.signal(number, handler)
    if _sigaction is not None and saved:
        _sigaction(int(number), action, None)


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
                    _set_python_handler(number, handlers[number])
        yield held
    finally:
        for number, handler in handlers.items():
            original = handler.original
            if signal.getsignal(number) is handler:  # else the handler has set another
                _set_python_handler(number, original)
        if held.error is not None:
            raise held.error
