"""The finite-element control problems, with their unknowns and equations in order and shuffled.

python benchmarks/shuffled.py FOLDER [NAME ...]

FOLDER holds systems.py, whose problems are quadratic programs. Each runs on its fine mesh.
"""

import argparse
import importlib
import sys

import numpy as np
from scipy.sparse import csr_array

import largepen

REPEATS = 2


def reordered(problem, rows, columns):
    """The same quadratic program, as a user with that numbering would have assembled it."""
    zero = np.zeros(problem.n)
    hessian = csr_array(problem.hessian(zero, np.zeros(problem.m)))[columns][:, columns]
    jacobian = csr_array(problem.jacobian(zero))[rows][:, columns]
    hessian.sort_indices()
    jacobian.sort_indices()
    linear, constant = problem.gradient(zero)[columns], problem.constraints(zero)[rows]
    return largepen.Problem(
        lambda x: x @ (hessian @ x) / 2 + linear @ x,
        problem.x0[columns],
        gradient=lambda x: hessian @ x + linear,
        constraints=lambda x: jacobian @ x + constant,
        jacobian=lambda x: jacobian,
        hessian=lambda x, y: hessian,
        lower=problem.lower[columns],
        upper=problem.upper[columns],
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args(argv)
    sys.path.insert(0, arguments.folder)
    print("| problem | Krylov | shuffled | error | factorisations | s | shuffled | ratio |")
    print("|---" * 8 + "|")
    for build, (_, fine) in importlib.import_module("systems").MESHES.items():
        if arguments.names and build.__name__ not in arguments.names:
            continue
        problem, error_of = build(fine)
        random = np.random.default_rng(0)
        columns, rows = random.permutation(problem.n), random.permutation(problem.m)
        both = problem, reordered(problem, rows, columns)
        runs = [[largepen.solve(each, time_limit=120) for each in both] for _ in range(REPEATS)]
        plain, mixed = (min(own, key=lambda r: r.seconds) for own in zip(*runs, strict=True))
        error = f"{error_of(mixed.x[np.argsort(columns)]):.0e}" if mixed.success else mixed.status
        print(
            f"| {build.__name__} | {plain.cg_iterations} | {mixed.cg_iterations} | {error} "
            f"| {mixed.factorizations} | {plain.seconds:.1f} | {mixed.seconds:.1f} "
            f"| {mixed.seconds / plain.seconds:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
