"""The library's own MPI communicators, and waiting on them. Importing this initialises MPI."""

import os
import time
from typing import Any, NamedTuple

from mpi4py import MPI

SPIN_SECONDS = 1e-3  # of a wait, before a rank starts to sleep; waking may take as long
NAP_SECONDS = 1e-5

_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


class Channels(NamedTuple):
    """Duplicates of a user's communicator, so that no two kinds of message can be confused.

    Attributes
    ----------
    solve, problem : MPI.Intracomm
        For the reductions of a solve, and for those that a Problem makes by itself.
    failures, halos : MPI.Intracomm
    cores : int
        Of this machine, for each of its ranks; zero if there are too few.
    """

    solve: Any
    problem: Any
    failures: Any
    halos: Any
    cores: int

    def wait(self, *requests: Any) -> None:
        """Complete the requests. MPI's own wait spins, which starves ranks that share a core."""
        patience = time.perf_counter() + SPIN_SECONDS
        while not MPI.Request.Testall(requests):
            if time.perf_counter() > patience:
                time.sleep(NAP_SECONDS)
            elif not self.cores:
                _give_way()


def _free(comm: Any, key: int, channels: Channels) -> None:
    for duplicate in channels[:-1]:
        duplicate.Free()


_KEY = MPI.Comm.Create_keyval(delete_fn=_free)


def as_communicator(comm: Any) -> Any:
    """An mpi4py intracommunicator, from one of mpi4py's or of petsc4py's."""
    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an MPI communicator such as MPI.COMM_WORLD, not {comm!r}")
    return comm


def channels_of(comm: Any) -> Channels:
    """Made once for each communicator, collectively, and freed with it."""
    if comm.Get_attr(_KEY) is None:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        cores = (os.cpu_count() or 1) // machine.size
        machine.Free()
        comm.Set_attr(_KEY, Channels(comm.Dup(), comm.Dup(), comm.Dup(), comm.Dup(), cores))
    return comm.Get_attr(_KEY)
