"""The cost of a sensitivity on `control2d` beside that of the solve, and its error.

    python benchmarks/sensitivity.py [K]    # 2 K^2 variables; 500 by default

Times are CPU seconds, the least of three runs. The error is against a central difference of two
solutions, for a smooth change of the target state. Those keep the active set of the known
solution, since any step that rises above their own error would change it at a few controls.
"""

import json
import sys
import time

import numpy as np

import largepen

STEP = 1e-3


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def times(problem, a):
    result, solving = timed(largepen.solve, problem)
    sensitivity, set_up = timed(largepen.sensitivity, problem, result)
    (dx, _), first = timed(sensitivity.solve, a)
    _, further = timed(sensitivity.solve, None, 1.0)
    return dx, (solving, set_up + first, further)


def solution(problem, a):
    """With ``a.x`` added to the objective."""
    known = problem.solution
    held = (known == problem.lower) | (known == problem.upper)
    moved = largepen.Problem(
        lambda x: problem.objective(x) + a @ x,
        problem.x0,
        gradient=lambda x: problem.gradient(x) + a,
        constraints=problem.constraints,
        jacobian=problem.jacobian,
        hessian=problem.hessian,
        lower=np.where(held, known, -np.inf),
        upper=np.where(held, known, np.inf),
    )
    return largepen.solve(moved, tol=1e-8, max_iterations=30).x


def main(k=500):
    times(largepen.gallery.control2d(80), 1.0)  # loads the kernels
    problem = largepen.gallery.control2d(k)
    a = np.repeat([1.0, 0.0], problem.m)
    runs = [times(problem, a) for _ in range(3)]
    dx, (solving, first, further) = runs[0][0], np.min([run[1] for run in runs], axis=0)
    expected = (solution(problem, STEP * a) - solution(problem, -STEP * a)) / (2 * STEP)
    figures = {
        "solve_seconds": solving,
        "first_over_solve": first / solving,
        "further_over_solve": further / solving,
        "error": np.linalg.norm(dx - expected) / np.linalg.norm(expected),
    }
    print(json.dumps({"n": problem.n} | {key: float(f"{v:.3g}") for key, v in figures.items()}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
