"""Compiled kernels, and running one on several cores.

numba's own thread pools are unsafe either after a fork or under concurrent solves, so kernels
release the GIL and run on plain threads. The split depends on the size alone, never on the core
count, so that sums are rounded alike everywhere.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

MIN_WORK_PER_CHUNK = 200_000  # array entries touched; less is faster than waking a thread
MAX_CHUNKS = 8

thread_limit = ContextVar("thread_limit", default=MAX_CHUNKS)  # MPI ranks share their machine
_pools: dict[int, ThreadPoolExecutor] = {}  # by process id: threads do not survive a fork


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def reducing_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered so that they vectorise. NaN still propagates."""
    compile_ = numba.njit(
        cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}
    )
    return cast(Function, compile_(function))


def core_count() -> int:
    """Cores that this process may use; ``LARGEPEN_NUM_THREADS`` caps them."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("LARGEPEN_NUM_THREADS", "")
    return max(1, min(available or 1, int(cap) if cap.isdigit() else thread_limit.get()))


def split_range(function: Callable[..., Any], size: int, work: int, *arguments: Any) -> list[Any]:
    """Call ``function(start, stop, *arguments)`` on chunks of ``range(size)``, in parallel.

    `work` counts the array entries that the whole range touches. Returns the chunks' results.
    """
    if work < 2 * MIN_WORK_PER_CHUNK:
        return [function(0, size, *arguments)]
    chunks = min(MAX_CHUNKS, 1 << (work // MIN_WORK_PER_CHUNK).bit_length() - 1)
    workers = min(core_count(), chunks)

    def share(worker: int) -> list[Any]:
        mine = range(worker * chunks // workers, (worker + 1) * chunks // workers)
        return [function(k * size // chunks, (k + 1) * size // chunks, *arguments) for k in mine]

    if os.getpid() not in _pools:
        _pools[os.getpid()] = ThreadPoolExecutor(MAX_CHUNKS - 1, "largepen")
    others = [_pools[os.getpid()].submit(share, worker) for worker in range(1, workers)]
    results = share(0)
    for other in others:
        results += other.result()
    return results
