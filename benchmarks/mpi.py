"""Solve the control problems without MPI and on 1, 2 and 4 ranks, and print a table.

    python benchmarks/mpi.py [--k2 512] [--k3 48] [--ranks 1 2 4]

Each row is a job of its own, with one thread a rank. Time and memory are the largest over the
ranks. They cover building and solving the problem, after a tiny solve has loaded the code.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "LARGEPEN_NUM_THREADS": "1"}
COLUMNS = {
    "problem": "{}",
    "ranks": "{}",
    "status": "{}",
    "objective": "{:.10g}",
    "Newton steps": "{}",
    "CG steps": "{}",
    "reductions": "{}",
    "halo exchanges": "{}",
    "halo MB": "{:.1f}",
    "seconds": "{:.2f}",
    "CPU seconds": "{:.2f}",
    "peak MB": "{:.0f}",
    "of which code": "{:.0f}",
}


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def count_messages(traffic):
    """From now on, add this rank's reductions and halo exchanges to `traffic`."""
    from largepen.mpi.matrix import DistributedMatrix
    from largepen.mpi.space import DistributedSpace

    reduce, exchange = DistributedSpace._reduce, DistributedMatrix._exchange

    def counted_reduce(*arguments):
        traffic["reductions"] += 1
        return reduce(*arguments)

    def counted_exchange(matrix, incoming, outgoing):
        traffic["halo exchanges"] += bool(incoming or outgoing)
        traffic["halo MB"] += sum(buffer.nbytes for _, buffer in outgoing) / 1e6
        exchange(matrix, incoming, outgoing)

    DistributedSpace._reduce, DistributedMatrix._exchange = counted_reduce, counted_exchange


def measure(name, k, comm):
    """One row of the table, on every rank."""
    import largepen

    def solve(size):
        problem = largepen.gallery.load(name, comm=comm, k=size)
        return largepen.solve(problem, method="barrier", linear_solver="cg")

    solve(12)
    costs = {"reductions": 0, "halo exchanges": 0, "halo MB": 0, "of which code": peak_megabytes()}
    if comm is not None:
        count_messages(costs)
        comm.barrier()
    wall, cpu = time.perf_counter(), time.process_time()
    result = solve(k)
    costs["seconds"], costs["CPU seconds"] = time.perf_counter() - wall, time.process_time() - cpu
    costs["peak MB"] = peak_megabytes()
    every = [costs] if comm is None else comm.allgather(costs)
    return {
        "problem": f"{name} k={k}",
        "ranks": "no MPI" if comm is None else comm.size,
        "status": result.status,
        "objective": result.fun,
        "Newton steps": result.iterations,
        "CG steps": result.cg_iterations,
        **{key: max(own[key] for own in every) for key in costs},
    }


def run_job(name, k, ranks):
    folders = os.pathsep.join((str(Path(sys.executable).parent), os.environ["PATH"]))
    launcher = [shutil.which("mpiexec", path=folders) or "mpiexec", "-n", str(ranks)]
    job = [sys.executable, __file__, "--job", name, str(k), str(ranks)]
    environment = os.environ | ONE_THREAD | {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
    output = subprocess.check_output(launcher + job if ranks else job, env=environment, text=True)
    return json.loads(output)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--k2", type=int, default=512, help="grid points a side of control2d")
    parser.add_argument("--k3", type=int, default=48, help="and of control3d")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--job", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        (name, k, ranks), comm = arguments.job, None
        if int(ranks):
            from mpi4py.MPI import COMM_WORLD as comm
        row = measure(name, int(k), comm)
        if comm is None or comm.rank == 0:
            print(json.dumps(row))
        return
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for name, k in (("control2d", arguments.k2), ("control3d", arguments.k3)):
        for ranks in (0, *arguments.ranks):
            row = run_job(name, k, ranks)
            cells = (form.format(row[column]) for column, form in COLUMNS.items())
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
