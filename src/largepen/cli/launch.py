"""Notice that ``mpiexec`` started this process, without loading MPI otherwise."""

import os
from typing import Any

# MPICH, Intel MPI and Slurm's PMI set the first pair, and Open MPI the second.
LAUNCHERS = (("PMI_RANK", "PMI_SIZE"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"))


def launched_as() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    for names in LAUNCHERS:
        rank, ranks = (os.environ.get(name, "") for name in names)
        if rank.isdigit() and ranks.isdigit():
            return int(rank), int(ranks)
    return 0, 1


def world() -> Any:
    """The communicator of all ranks, or None if this is the only one."""
    ranks = launched_as()[1]
    if ranks == 1:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second if mpi4py finds no MPI library
        raise ImportError(
            f"running on {ranks} ranks needs mpi4py and an MPI library: "
            f"pip install 'largepen[mpi]' mpich ({error})"
        ) from error
    if MPI.COMM_WORLD.size != ranks:
        library = " ".join(MPI.Get_library_version().split()[:3])
        raise ValueError(f"this mpiexec does not belong to the library of mpi4py ({library})")
    return MPI.COMM_WORLD
