"""Krylov steps on the scikit-fem examples, as the mesh is refined and the unknowns are shuffled.

    python benchmarks/finite_elements.py [--quick]

The solver gets no hints. Needs scikit-fem.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from optimality import is_solved
from scipy.sparse import csr_array

import largepen

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


def example(name: str) -> dict:
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def disc(cells: int) -> largepen.Problem:
    source = example("finite_elements")
    return source["control_problem"](source["disc_mesh"](cells**2))


def beam(cells: int) -> largepen.Problem:
    return example("loaded_beam")["beam_problem"](cells)[0]


def cavity(cells: int) -> largepen.Problem:
    return example("flow_control")["Flow"](cells)


COARSE_CELLS = {disc: 96, beam: 24, cavity: 32}


def shuffled(problem: largepen.Problem) -> largepen.Problem:
    """The same equations, with the variables and the rows in a random order."""
    random = np.random.default_rng(0)
    columns, rows = random.permutation(problem.n), random.permutation(problem.m)
    x_of, y_of = np.argsort(columns), np.argsort(rows)
    return largepen.Problem(
        lambda x: problem.objective(x[x_of]),
        problem.x0[columns],
        gradient=lambda x: problem.gradient(x[x_of])[columns],
        constraints=lambda x: problem.constraints(x[x_of])[rows],
        jacobian=lambda x: csr_array(problem.jacobian(x[x_of]))[rows][:, columns],
        hessian=lambda x, y: csr_array(problem.hessian(x[x_of], y[y_of]))[columns][:, columns],
        lower=problem.lower[columns],
        upper=problem.upper[columns],
    )


def work(problem: largepen.Problem) -> str:
    result = largepen.solve(problem, linear_solver="cg")
    if not (result.success and is_solved(problem, result.x, result.y)):
        return f"not solved: {result.status}"
    return f"{result.iterations} / {result.cg_iterations}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a quarter of the cells each way")
    divisor = 4 if parser.parse_args().quick else 1
    print("| problem | variables | Newton / Krylov steps | variables | steps | shuffled |")
    print("|---|--:|--:|--:|--:|--:|")
    for build, cells in COARSE_CELLS.items():
        coarse, fine = (build(factor * cells // divisor) for factor in (1, 2))
        row = f"{coarse.n:,}", work(coarse), f"{fine.n:,}", work(fine), work(shuffled(fine))
        print(f"| {build.__name__} |", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
