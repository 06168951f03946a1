"""Notice that ``mpiexec`` started this process, without loading MPI otherwise."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

# The variables that hold the rank and the number of ranks: from MPICH, Intel MPI and Slurm's PMI-2,
# from Open MPI, and from PMIx, which leaves the number to Slurm or to MPI itself.
LAUNCHERS = (
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)


def in_gallery(name: str) -> bool:
    """Whether `name` is a bare word and no file."""
    return not Path(name).is_file() and name.replace("-", "_").isidentifier()


def is_spread(arguments: Namespace) -> bool:
    """Whether ranks would share this command's work. Each reads and solves a file by itself."""
    return arguments.command == "solve" and in_gallery(arguments.problem)


def launched_as() -> tuple[int, int | None]:
    """This process's rank, and the number of ranks if the launcher tells it."""
    for names in LAUNCHERS:
        rank, ranks = (os.environ.get(name, "") for name in names)
        if rank.isdigit() and ranks.isdigit():
            return int(rank), int(ranks)
    rank = os.environ.get("PMIX_RANK", "")
    return (int(rank), None) if rank.isdigit() else (0, 1)


def world() -> Any:
    """The communicator of all ranks, or None if this is the only one."""
    rank, ranks = launched_as()
    if ranks == 1:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second if mpi4py finds no MPI library
        raise ImportError(
            f"running on {ranks or 'MPI'} ranks needs mpi4py and an MPI library: "
            f"pip install 'largepen[mpi]' mpich ({error})"
        ) from error
    comm = MPI.COMM_WORLD
    if ranks not in (None, comm.size) or rank >= comm.size:
        library = " ".join(MPI.Get_library_version().split()[:3])
        raise ValueError(f"this launcher does not belong to the library of mpi4py ({library})")
    return comm if comm.size > 1 else None
