"""Memory of an operator-only solve, and the time of a CG step beside plain NumPy and SciPy.

python benchmarks/matrix_free.py [--n 1000000]
"""

import argparse
import time
import tracemalloc

import numpy as np
import scipy.sparse

import largepen
from largepen.linalg.augmented import Work
from largepen.linalg.cg import Region, conjugate_gradients
from largepen.linalg.cg.condensed_matrix import CondensedMatrix
from largepen.linalg.cg.preconditioners.diagonal import Diagonal
from largepen.linalg.matrices import Operator, SparseMatrix
from largepen.linalg.space import Space
from largepen.linalg.threads import core_count

STEPS = 60
REPEATS = 3
PENALTY = 10.0


def operator_problem(n):
    """Smooth a noisy curve of n/2 points on the unit circle, under a ceiling. No matrix exists."""
    angle = np.linspace(0, 40, n // 2) + 0.3 * np.sin(np.arange(n // 2) ** 2)
    data = 1.5 * np.column_stack((np.cos(angle), np.sin(angle))).ravel()

    def stiffness(v):
        jump = v[2:] - v[:-2]
        out = v.copy()
        out[2:] += jump
        out[:-2] -= jump
        return out

    def pair_sums(v):
        return v[0::2] + v[1::2]

    return largepen.Problem(
        lambda x: x @ (stiffness(x) / 2 - data),
        data / 2,
        gradient=lambda x: stiffness(x) - data,
        constraints=lambda x: pair_sums(x * x) - 1,
        jacobian_product=lambda x, v: 2 * pair_sums(x * v),
        jacobian_transpose_product=lambda x, w: 2 * x * w.repeat(2),
        hessian_product=lambda x, y, v: stiffness(v) + 2 * y.repeat(2) * v,
        upper=0.9,
    )


def solve_in_traced_memory(n, preconditioner):
    """The result, and the peak of everything allocated, the problem too, in vectors of n."""
    largepen.solve(operator_problem(1000), preconditioner=preconditioner)  # loads the kernels
    tracemalloc.start()
    result = largepen.solve(operator_problem(n), preconditioner=preconditioner)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak / (8 * n)


def plain_cg(h, j, jt, free, inverse, metric, residual):
    """The same steps as largepen's, with the lengths that a trust region needs."""
    x, z = np.zeros(len(residual)), inverse * residual
    p, rz = z, residual @ z
    for _ in range(STEPS):
        q = free * (h @ p + jt @ (PENALTY * (j @ p)))
        alpha, weighted = rz / (p @ q), metric * p
        _ = x @ weighted, p @ weighted
        x += alpha * p
        residual -= alpha * q
        z = inverse * residual
        previous, rz, _ = rz, residual @ z, residual @ residual
        p = z + (rz / previous) * p
    return x


def step_times(n, stencil):
    """Seconds a step on ``H + mu J^T J``, for each way of taking it.

    Each matrix serves every run, so the best time leaves out packing H, as it does transposing J.
    """
    h = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    if not stencil:
        order = np.argsort(np.arange(n) + np.random.default_rng(0).uniform(0, 50, n))
        h = scipy.sparse.csr_array(h[order][:, order].sorted_indices())
    rows = (np.cos(np.arange(n)), np.arange(n, dtype=np.int32), np.arange(0, n + 1, 2, np.int32))
    j = scipy.sparse.csr_array(rows, shape=(n // 2, n))
    jt, free, metric = j.T.tocsr(), np.arange(n) % 1000 > 0, np.ones(n)
    rhs = np.sin(np.arange(n) ** 2.0) * free
    inverse = free / (h.diagonal() + PENALTY * (j * j).sum(axis=0))

    rest = np.zeros(n), np.full(n // 2, PENALTY), free
    stored = CondensedMatrix(SparseMatrix.from_scipy(h), SparseMatrix.from_scipy(j), *rest)
    hidden = CondensedMatrix(
        Operator(h.dot, h.dot, h.shape), Operator(j.dot, jt.dot, j.shape), *rest
    )
    diagonal = Diagonal(Space())
    diagonal.update(stored)

    def ours(matrix):
        region = Region(metric, np.inf)
        return conjugate_gradients(matrix, diagonal, rhs.copy(), 0, STEPS, Space(), Work(), region)[
            0
        ]

    ways = {
        "NumPy and SciPy": lambda: plain_cg(h, j, jt, free, inverse, metric, rhs.copy()),
        "largepen, matrices": lambda: ours(stored),
        "largepen, SciPy's products as operators": lambda: ours(hidden),
    }
    expected, best = ways["NumPy and SciPy"](), dict.fromkeys(ways, np.inf)
    for _ in range(REPEATS):
        for name, way in ways.items():
            start = time.perf_counter()
            x = way()
            best[name] = min(best[name], (time.perf_counter() - start) / STEPS)
            np.testing.assert_allclose(x, expected, atol=1e-6)
    return best


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=1_000_000, help="an even number of variables")
    n = parser.parse_args(argv).n

    print(f"{n:,} variables, {n // 2:,} constraints, operators only")
    for preconditioner in ("diagonal", "auto"):
        result, vectors = solve_in_traced_memory(n, preconditioner)
        print(
            f"  {preconditioner}: {result.status} in {result.seconds:.1f} s, {result.iterations} "
            f"iterations, {result.cg_iterations} Krylov steps, "
            f"peak memory {vectors:.1f} vectors ({8e-6 * n * vectors:.0f} MB)"
        )
    for stencil, pattern in ((True, "a stencil"), (False, "irregular")):
        times = step_times(n, stencil)
        print(f"one CG step on {core_count()} core(s), H {pattern}, best of {REPEATS}:")
        for name, seconds in times.items():
            print(f"  {name:42}{1e3 * seconds:7.2f} ms{times['NumPy and SciPy'] / seconds:6.1f}x")


if __name__ == "__main__":
    main()
