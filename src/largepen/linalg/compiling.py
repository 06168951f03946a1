"""Compile kernels, say so on a terminal, and keep a clock that stands still meanwhile."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from largepen.linalg.kernel_cache import attach_cache

NOTICE = "largepen: compiling kernels for this machine, once; time_limit does not count this"

kernels: list[Any] = []


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """The function as a kernel: compiled on first use, cached on disk, and free of the GIL."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    attach_cache(dispatcher)
    kernels.append(dispatcher)
    return dispatcher


def clock() -> float:
    """Seconds of wall-clock time, less those spent in compiling kernels."""
    return time.perf_counter() - _stopwatch.seconds


class _Stopwatch(event.Listener):
    """Times the outermost kernel that is being compiled. numba compiles one at a time."""

    def __init__(self) -> None:
        self.seconds = self._started = 0.0
        self._outermost: Any = None

    def on_start(self, event: Any) -> None:
        if self._outermost is None and event.data["dispatcher"] in kernels:
            if not self.seconds:
                with suppress(AttributeError, OSError, ValueError):  # stderr is absent or closed
                    if sys.stderr.isatty():
                        print(NOTICE, file=sys.stderr, flush=True)
            self._outermost, self._started = event.data, time.perf_counter()

    def on_end(self, event: Any) -> None:
        if event.data is self._outermost:
            self._outermost = None
            self.seconds += time.perf_counter() - self._started


_stopwatch = _Stopwatch()
event.register("numba:compile", _stopwatch)
