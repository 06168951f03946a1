"""Put the compiler off while a process has met only tiny arrays.

Compiling the kernels of a first solve takes seconds, and a model of a few variables spends
milliseconds in them even as plain Python. So a kernel that is not cached is interpreted, until one
meets a large array or their time is used up. Then all that have been interpreted are compiled
together, so that there is one wait. Either way the results are the same to the last bit.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numba.extending import is_jitted

from largepen.linalg.kernel_cache import KernelCache

TINY = 4096  # the sum of an array's dimensions

seconds_left = 0.5
_interpreted: set[tuple[Any, tuple[Any, ...]]] = set()  # kernels, each with a signature


def postpone(dispatcher: Any) -> None:
    """Step in where numba finds no compiled form, so that compiled calls cost no more."""
    cached = isinstance(getattr(dispatcher, "_cache", None), KernelCache)
    if cached and hasattr(dispatcher, "_compile_for_args"):
        dispatcher._compile_for_args = partial(_choose, dispatcher, dispatcher._compile_for_args)


def stop_postponing() -> None:
    global seconds_left
    seconds_left = 0.0
    with suppress(KeyError):  # another thread may take the last
        while True:
            dispatcher, signature = _interpreted.pop()
            dispatcher.compile(signature)


def _choose(dispatcher: Any, compile_for: Callable[..., Any], *arguments: Any) -> Any:
    """The function that is to take these arguments."""
    arrays, signature = list(_arrays_in(arguments)), tuple(map(dispatcher.typeof_pyval, arguments))
    known = (dispatcher, signature) in _interpreted
    if not known and dispatcher._cache.holds(signature, dispatcher.targetctx):
        return compile_for(*arguments)
    if seconds_left <= 0 or any(sum(a.shape) > TINY for a in arrays) or _uses_pointers(dispatcher):
        stop_postponing()
    elif arrays and not dispatcher.targetoptions.get("fastmath"):  # which would round otherwise
        _interpreted.add((dispatcher, signature))
        return partial(_interpret, dispatcher.py_func, compile_for, arrays)
    return compile_for(*arguments)


def _interpret(
    function: Callable[..., Any],
    compile_for: Callable[..., Any],
    arrays: list[np.ndarray],
    *arguments: Any,
) -> Any:
    global seconds_left
    saved = [(array, array.copy()) for array in arrays if array.flags.writeable]
    deadline = time.process_time() + seconds_left
    try:
        with np.errstate(all="ignore", over="raise"):
            result = _viewed(function(*_viewed(arguments, _PythonEntries)), np.ndarray)
    except Exception:  # Python refuses 1 / 0.0 and log(0.0), for instance
        for array, before in saved:
            array[...] = before
        return compile_for(*arguments)(*arguments)
    seconds_left = min(seconds_left, deadline - time.process_time())
    return result


def _uses_pointers(dispatcher: Any) -> bool:
    """Whether it may call routines, which Python cannot."""
    others = filter(is_jitted, list(dispatcher.py_func.__globals__.values()))
    return any(other.targetoptions.get("no_cpython_wrapper") for other in others)


def _arrays_in(values: tuple[Any, ...]) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, tuple):
            yield from _arrays_in(value)
        elif isinstance(value, np.ndarray):
            yield value


def _viewed(value: Any, kind: type) -> Any:
    """The value with Python's numbers for NumPy's, and with arrays of that kind."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_viewed(part, kind) for part in value)
    if isinstance(value, np.ndarray):
        return value.view(kind)
    return value.item() if isinstance(value, np.generic) else value


class _PythonEntries(np.ndarray):
    """Its entries compute as in numba. NumPy's would wrap at 8 bits, and add two truths to 1."""

    def __getitem__(self, index: Any) -> Any:
        entry = super().__getitem__(index)
        return entry.item() if isinstance(entry, np.generic) else entry
