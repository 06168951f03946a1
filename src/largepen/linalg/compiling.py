"""Compile kernels, say so on a terminal, and keep a clock that stands still meanwhile."""

import gc
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event
from numba.core.registry import CPUDispatcher

from largepen.linalg.kernel_cache import attach_cache
from largepen.linalg.postponing import postpone

NOTICE = "largepen: compiling kernels for this machine, once; time_limit does not count this"

kernels: list[Any] = []


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """The function as a kernel: compiled on first use, cached on disk, and free of the GIL."""
    options |= where_known({"no_cfunc_wrapper": True})
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    attach_cache(dispatcher)
    postpone(dispatcher)
    kernels.append(dispatcher)
    return dispatcher


def where_known(shortcuts: dict[str, Any]) -> dict[str, Any]:
    """Those of these options that numba has. They only save time, and are not public."""
    known = CPUDispatcher.targetdescr.options
    return {name: value for name, value in shortcuts.items() if hasattr(known, name)}


def clock() -> float:
    """Seconds of wall-clock time, less those spent in compiling kernels."""
    return time.perf_counter() - _stopwatch.seconds


class _Stopwatch(event.Listener):
    """Times the outermost kernel that is being compiled. numba compiles one at a time.

    Garbage is not collected meanwhile: that would search the compiler's objects again and again.
    """

    def __init__(self) -> None:
        self.seconds = self._started = 0.0
        self._outermost: Any = None
        self._collects = False

    def on_start(self, event: Any) -> None:
        if self._outermost is None and event.data["dispatcher"] in kernels:
            if not self.seconds:
                with suppress(AttributeError, OSError, ValueError):  # stderr is absent or closed
                    if sys.stderr.isatty():
                        print(NOTICE, file=sys.stderr, flush=True)
            self._outermost, self._started = event.data, time.perf_counter()
            self._collects = gc.isenabled()
            gc.disable()

    def on_end(self, event: Any) -> None:
        if event.data is self._outermost:
            self._outermost = None
            if self._collects:
                gc.enable()
            self.seconds += time.perf_counter() - self._started


_stopwatch = _Stopwatch()
event.register("numba:compile", _stopwatch)
