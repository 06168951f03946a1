"""Where Ctrl-C may take effect."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

COMPILER = ("numba.", "llvmlite.")


@contextmanager
def handling_ctrl_c(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """A block in which `handler` replaces Python's own. One that the program set is left alone."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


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
