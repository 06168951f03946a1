"""Compiled kernels, and running one on several cores.

numba's own thread pools are unsafe either after a fork or under concurrent solves, so kernels
release the GIL and run on plain threads. The split depends on the size alone, never on the core
count, so that sums are rounded alike everywhere.
"""

import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import ContextVar
from queue import SimpleQueue
from typing import Any, TypeVar, cast

from largepen.linalg.compiling import compiled

Function = TypeVar("Function", bound=Callable[..., Any])

MIN_WORK_PER_CHUNK = 200_000  # array entries touched; less is faster than waking a thread
MAX_CHUNKS = 8

thread_limit = ContextVar("thread_limit", default=MAX_CHUNKS)  # MPI ranks share their machine
_pools: dict[int, "_Pool"] = {}  # by process id: threads do not survive a fork


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk."""
    return cast(Function, compiled(function))


def reducing_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered so that they vectorise. NaN still propagates."""
    return cast(Function, compiled(function, fastmath={"reassoc", "contract"}))


def core_count() -> int:
    """Cores that this process may use; ``LARGEPEN_NUM_THREADS`` caps them."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("LARGEPEN_NUM_THREADS", "")
    return max(1, min(available or 1, int(cap) if cap.isdigit() else thread_limit.get()))


def chunk_count(work: int) -> int:
    """Into how many equal chunks `split_range` cuts this much work."""
    return min(MAX_CHUNKS, 1 << max(work // MIN_WORK_PER_CHUNK, 1).bit_length() - 1)


def split_range(function: Callable[..., Any], size: int, work: int, *arguments: Any) -> list[Any]:
    """Call ``function(start, stop, *arguments)`` on chunks of ``range(size)``, in parallel.

    `work` counts the array entries that the whole range touches. Returns the chunks' results.
    """
    if work < 2 * MIN_WORK_PER_CHUNK:
        return [function(0, size, *arguments)]
    chunks = chunk_count(work)
    waiting, results = deque(range(chunks)), [None] * chunks

    def take_chunks() -> None:
        """On a busy machine a thread may wake late, so each takes whichever chunk is next."""
        while True:
            try:
                k = waiting.popleft()
            except IndexError:
                return
            results[k] = function(k * size // chunks, (k + 1) * size // chunks, *arguments)

    if os.getpid() not in _pools:
        _pools[os.getpid()] = _Pool()
    helpers = _pools[os.getpid()].start(take_chunks, min(core_count(), chunks) - 1)
    take_chunks()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


class _Pool:
    """Daemon threads. The standard executor refuses all work once the main thread has ended."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self._size = 0

    def start(self, task: Callable[[], Any], count: int) -> list[Future[Any]]:
        """Offer the task to that many threads, or to as many as the system grants."""
        with suppress(RuntimeError):
            while self._size < count:
                threading.Thread(target=self._serve, name="largepen", daemon=True).start()
                self._size += 1
        futures: list[Future[Any]] = [Future() for _ in range(min(count, self._size))]
        for future in futures:
            self._jobs.put((future, task))
        return futures

    def _serve(self) -> None:
        while True:
            _fulfil(*self._jobs.get())


def _fulfil(future: Future[Any], task: Callable[[], Any]) -> None:
    try:
        if future.set_running_or_notify_cancel():
            future.set_result(task())
    except BaseException as error:
        future.set_exception(error)
