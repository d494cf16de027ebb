"""Keeping NumPy's linear algebra on one thread while we make many small calls to it.

Its threads gain nothing on matrices of our size. When the other cores are busy, as in a parallel
sweep, waiting for them makes a fit three times slower.
"""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LIMITING = threading.Lock()  # held by the call that has set the limit


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates a function so that it runs with BLAS limited to one thread.

    The limit is the whole process's, and threadpoolctl lets only the thread that set it lift it. So
    one call sets it and lifts it, and calls that begin meanwhile leave it alone.
    """

    @wraps(function)
    def limited(*args: Arguments.args, **keys: Arguments.kwargs) -> Result:
        if not _LIMITING.acquire(blocking=False):
            return function(*args, **keys)
        try:
            with _libraries().limit(limits=1, user_api="blas"):
                return function(*args, **keys)
        finally:
            _LIMITING.release()

    return limited
