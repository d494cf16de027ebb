"""Keeping NumPy's linear algebra on one thread while we make many small calls to it.

Its threads gain nothing on matrices of our size. When the other cores are busy, as in a parallel
sweep, waiting for them makes a fit three times slower.
"""

import threading
from contextlib import ContextDecorator, ExitStack
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class _OneThread(ContextDecorator):
    """The setting is the whole process's, so the first caller sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._callers, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._restore.close()


one_blas_thread = _OneThread()
