"""Time largepen, SCS and Clarabel on SDPA files, and on a nearest correlation matrix.

    python benchmarks/semidefinite.py sdplib/theta3.dat-s sdplib/mcp500-1.dat-s --correlation 500

Every solve has a process of its own and one thread, and is timed in CPU seconds from the data in
memory to the answer. Each solver is asked for `--tol`. As they mean different things by that, the
error of each answer is measured here, alike for all.
"""

import argparse
import multiprocessing
import os
import resource
import time
from pathlib import Path

for variable in ("OMP", "OPENBLAS", "MKL", "RAYON", "LARGEPEN"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
import scipy.sparse as sp  # noqa: E402

import largepen  # noqa: E402


class Conic:
    """``min x.P x / 2 + q.x`` with ``b - A x`` in the cones: nonnegative rows, then matrices.

    A matrix is its scaled upper triangle: by rows for SCS, and by columns for Clarabel.
    """

    def __init__(self, problem, by_rows):
        n, zero = problem.n, np.zeros(problem.n)
        self.q, self.m = problem.gradient(zero), problem.m
        self.P = sp.diags_array(problem.hessian(zero, np.zeros(self.m)) @ np.ones(n), format="csc")
        self.orders = [matrix.shape[0] for matrix in problem.matrix_constraints]
        self.triangles = [
            np.triu_indices(k) if by_rows else np.tril_indices(k) for k in self.orders
        ]
        tables = [sp.hstack([-problem.c_lower[:, None], problem.jacobian(zero)], format="csr")]
        for matrix, (i, j) in zip(problem.matrix_constraints, self.triangles, strict=True):
            weights = sp.diags_array(np.where(i == j, 1.0, np.sqrt(2)))
            tables.append(weights @ table_of(matrix, n)[i * matrix.shape[0] + j])
        table = sp.vstack(tables, format="csc")
        self.A, self.b = sp.csc_matrix(-table[:, 1:]), table[:, [0]].toarray().ravel()

    def dual(self, y, matrices):
        """largepen's multipliers in this form."""
        pairs = zip(matrices, self.triangles, strict=True)
        return np.concatenate([-y, *(a[i, j] * np.where(i == j, 1, 2**0.5) for a, (i, j) in pairs)])

    def shortfall(self, v):
        """How far the least eigenvalue of a vector in this form is below zero."""
        least, start = v[: self.m].min(initial=0.0), self.m
        for order, (i, j) in zip(self.orders, self.triangles, strict=True):
            matrix = np.zeros((order, order))
            matrix[i, j] = matrix[j, i] = v[start : start + len(i)] / np.where(i == j, 1, 2**0.5)
            least, start = min(least, np.linalg.eigvalsh(matrix)[0]), start + len(i)
        return -least

    def error(self, x, dual, f):
        """The largest of the violation, the dual's errors and the complementarity."""
        slack, gradient = self.b - self.A @ x, self.P @ x + self.q
        size = max(1.0, np.abs(gradient).max())
        return max(
            self.shortfall(slack),
            self.shortfall(dual) / size,
            np.abs(gradient + self.A.T @ dual).max() / size,
            abs(slack @ dual) / max(size, abs(f)),
        )


def table_of(matrix, n):
    """Column 0 is the flattened constant, and column j + 1 the coefficient of variable j."""
    if hasattr(matrix, "entries"):
        places, terms, values = matrix.entries
    else:  # the correlation matrix, in which an entry is one or a single variable
        numbers = matrix.value(np.arange(2.0, n + 2)).astype(int)
        places, terms, values = np.arange(len(numbers)), numbers - 1, np.ones(len(numbers))
    return sp.csr_array((values, (places, terms)), shape=(matrix.shape[0] ** 2, n + 1))


def by_largepen(problem, conic, tol):
    result = largepen.solve(problem, tol=tol)
    return result.status, result.x, conic.dual(result.y, result.matrix_multipliers)


def by_scs(problem, conic, tol):
    import scs

    data = {"P": sp.csc_matrix(conic.P), "A": conic.A, "b": conic.b, "c": conic.q}
    cones = {"l": conic.m, "s": conic.orders}
    answer = scs.SCS(data, cones, eps_abs=tol, eps_rel=tol, verbose=False).solve()
    return answer["info"]["status"], answer["x"], answer["y"]


def by_clarabel(problem, conic, tol):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    cones = [clarabel.NonnegativeConeT(conic.m), *map(clarabel.PSDTriangleConeT, conic.orders)]
    data = sp.csc_matrix(conic.P), conic.q, conic.A, conic.b
    answer = clarabel.DefaultSolver(*data, cones, settings).solve()
    return str(answer.status).lower(), np.array(answer.x), np.array(answer.z)


SOLVERS = {"largepen": by_largepen, "scs": by_scs, "clarabel": by_clarabel}


def measure(source, solver, arguments):
    """Runs in a child, which the system ends at either limit."""
    for small in map(largepen.gallery.correlation, (8, 50)):  # loads libraries and kernels
        SOLVERS[solver](small, Conic(small, solver == "scs"), 1e-2)
    read = largepen.gallery.correlation if isinstance(source, int) else largepen.read_sdpa
    problem = read(source)
    conic, started = Conic(problem, solver == "scs"), time.process_time()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (int(started) + arguments.seconds + 1,) * 2)
    resource.setrlimit(resource.RLIMIT_AS, (arguments.gigabytes * 2**30,) * 2)
    status, x, dual = SOLVERS[solver](problem, conic, arguments.tol)
    seconds, f = time.process_time() - started, problem.objective(x)
    error = conic.error(x, dual, f) if np.isfinite(np.r_[x, dual]).all() else np.nan
    print(f"{seconds:7.2f} s  error {error:7.1e}  f = {f:<14.8g}{status}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("files", nargs="*", type=Path, help=".dat-s files")
    parser.add_argument("--correlation", type=int, action="append", default=[], metavar="ORDER")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--seconds", type=int, default=30, help="CPU time of one solve")
    parser.add_argument("--gigabytes", type=int, default=6, help="memory of one solve")
    arguments = parser.parse_args()
    for source in (*arguments.files, *arguments.correlation):
        name = f"correlation {source}" if isinstance(source, int) else source.stem
        for solver in arguments.solvers:
            print(f"{name:17}{solver:9}", end="", flush=True)
            child = multiprocessing.get_context("spawn").Process(
                target=measure, args=(source, solver, arguments)
            )
            child.start()
            child.join()
            if child.exitcode:
                timed_out = child.exitcode in (-9, -24)  # the signals of the CPU limit
                limit = f"{arguments.seconds} s" if timed_out else f"{arguments.gigabytes} GB"
                print(f"no answer within {limit} (exit code {child.exitcode})", flush=True)


if __name__ == "__main__":
    main()
