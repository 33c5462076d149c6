"""One thread for BLAS while runs have the cores.

JAX calls the LAPACK of SciPy, whose threads spin as they wait for each other. Where they must share the
cores with runs, that can make a solve several times slower.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []  # one for each call that is under way; only the first knows the user's setting


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit the process's BLAS, if JAX has linked it, until the last of the calls that overlap has ended."""
    if "scipy.linalg" not in sys.modules:
        yield
        return
    with _lock:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


@functools.cache
def _libraries() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
