"""Where Ctrl-C may take effect."""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

COMPILER = ("numba.", "llvmlite.")
ACTION_BYTES = 512  # more than any system's struct sigaction

_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)
_sigaction = ctypes.CDLL(None).sigaction if os.name == "posix" else None


@contextmanager
def handling_ctrl_c(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """A block in which `handler` replaces Python's own. One that the program set is left alone."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    # Python does not know of a handler that native code has set, and would discard it.
    found = _NativeHandler()
    signal.signal(signal.SIGINT, handler)
    ours = _NativeHandler()
    if found.address != ours.address:
        found.restore()
        ours = found
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is handler:  # or the program has set another meanwhile
            last = _NativeHandler()
            signal.signal(signal.SIGINT, signal.default_int_handler)
            (found if last.address == ours.address else last).restore()


class _NativeHandler:
    """What the operating system now does at SIGINT, with the flags and the mask that go with it."""

    def __init__(self) -> None:
        self.address = _get_handler(signal.SIGINT)
        self._action = ctypes.create_string_buffer(ACTION_BYTES)
        if _sigaction is not None:
            _sigaction(int(signal.SIGINT), None, self._action)

    def restore(self) -> None:
        if _sigaction is None:
            _set_handler(signal.SIGINT, self.address)
        else:
            _sigaction(int(signal.SIGINT), self._action, None)


def interrupt_outside_compiler(_: int, frame: FrameType | None) -> None:
    """Raise KeyboardInterrupt, at once or as soon as numba has returned.

    Native code calls numba's Python, to load a kernel and to return an array from one, and does
    not expect an exception: the process would crash.
    """
    caller = None
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(COMPILER):
            caller = frame.f_back
        frame = frame.f_back
    if caller is None:
        raise KeyboardInterrupt
    caller.f_trace = _interrupt  # as a debugger stops at a frame's next line
    sys.settrace(sys.gettrace() or (lambda *_: None))


def _interrupt(*_: object) -> NoReturn:
    raise KeyboardInterrupt
