"""Hold BLAS to one thread for a while.

Its threads spin while they wait. On matrices of moderate size they gain nothing, and where another
process wants the cores they make a factorisation several times slower.
"""

import threading
from functools import cache
from typing import Any

import numpy as np


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The limit is the whole process's, so the last solve to leave is the one that lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = _libraries().limit(limits=1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


one_blas_thread = _OneThread()


def small_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``np.linalg.eigh``, whose many short calls of BLAS suffer most from waiting threads."""
    with one_blas_thread:
        return np.linalg.eigh(matrix)
