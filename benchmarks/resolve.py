"""Solve an isotonic regression, and then again with readings that have moved a little.

    python benchmarks/resolve.py [N]

Pooling adjacent violators gives the true active set. A row counts as found active if its
multiplier is not zero. Times are CPU seconds.
"""

import sys
import time

import numpy as np
from scipy.optimize import isotonic_regression

import largepen

MOVE = 0.01  # beside readings whose noise is 1


def problem_for(readings):
    template = largepen.gallery.isotonic(len(readings))
    return largepen.Problem(
        lambda x: np.sum((x - readings) ** 2) / 2,
        readings,
        gradient=lambda x: x - readings,
        constraints=np.diff,
        jacobian=template.jacobian,
        hessian=template.hessian,
        c_lower=0.0,
    )


def solve(readings, **options):
    problem, started = problem_for(readings), time.process_time()
    result = largepen.solve(problem, **options)
    seconds, exact = time.process_time() - started, isotonic_regression(readings).x
    wrong = np.count_nonzero((result.y != 0) != (np.diff(exact) == 0))
    error = np.abs(result.x - exact).max()
    text = f"{result.status}, {result.iterations} steps, {seconds:.2f} s"
    return result, f"{text}, {wrong} rows wrong, error {error:.0e}"


def main(n=10_000):
    readings = largepen.gallery.isotonic(n).x0
    moved = readings + MOVE * np.random.default_rng(0).uniform(-1, 1, n)
    for method in ("slqp", "exact-penalty", "barrier", "bcl"):
        solve(readings[:500], method=method)  # loads the kernels
        first, cold = solve(readings, method=method)
        _, warm = solve(moved, method=method, warm_start=first)
        print(f"{method}\n  cold: {cold}\n  warm: {warm}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
