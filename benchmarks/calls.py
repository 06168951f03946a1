"""Calls spent without a Hessian, and without any derivative, beside SLSQP and Ipopt's L-BFGS.

python benchmarks/calls.py FOLDER [--pattern 'HS*.SIF']

Every solver runs at its default tolerances. SLSQP's answers need not pass a first-order test, so a
run counts as solved if it is feasible to 1e-6, and its objective is within 1e-5 of a value that
some run, exact Hessians included, has shown to be a first-order solution.
"""

import argparse
import contextlib
import warnings
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.optimize
from optimality import TOLERANCE, is_solved, kkt_errors
from peers import IPOPT_OPTIONS, solve_with_ipopt

import largepen

OBJECTIVE_TOLERANCE = 1e-5
MOST_ITERATIONS = 3000
SECONDS = 10.0


def counted(problem, with_derivatives):
    """The problem's functions, or None for those withheld, and the count of their calls."""
    calls = Counter()

    def count(name, function):
        def call(x):
            calls[name] += 1
            return function(x)

        return call if with_derivatives or name in ("objective", "constraints") else None

    return calls, SimpleNamespace(
        objective=count("objective", problem.objective),
        gradient=count("gradient", problem.gradient),
        constraints=count("constraints", problem.constraints),
        jacobian=count("jacobian", lambda x: problem.jacobian(x).toarray()),
    )


def with_largepen(problem, given):
    rows = {"constraints": given.constraints, "jacobian": given.jacobian}
    rows |= {"c_lower": problem.c_lower, "c_upper": problem.c_upper}
    box = {"lower": problem.lower, "upper": problem.upper}
    stated = largepen.Problem(
        given.objective, problem.x0, gradient=given.gradient, **box, **(rows if problem.m else {})
    )
    result = largepen.solve(stated, time_limit=SECONDS, max_iterations=MOST_ITERATIONS)
    return result.x, result.y


def last_value(function):
    """So that the parts of one vector cost one call."""
    memory = {}

    def call(x):
        if memory.get("x") != x.tobytes():
            memory.update(x=x.tobytes(), value=function(x))
        return memory["value"]

    return call


def with_slsqp(problem, given):
    equal, rows = problem.c_lower == problem.c_upper, np.eye(problem.m)
    below, above = (np.isfinite(side) & ~equal for side in (problem.c_lower, problem.c_upper))
    parts = {
        "eq": (rows[equal], problem.c_lower[equal]),
        "ineq": (
            np.vstack([rows[below], -rows[above]]),
            np.append(problem.c_lower[below], -problem.c_upper[above]),
        ),
    }
    values, slopes = last_value(given.constraints), given.jacobian and last_value(given.jacobian)
    if slopes is None:  # one set of differences for both kinds of row
        slopes = last_value(lambda x: forward(problem, values, x))
    constraints = [
        {
            "type": kind,
            "fun": lambda x, a=a, b=b: a @ values(x) - b,
            "jac": lambda x, a=a: a @ slopes(x),
        }
        for kind, (a, b) in parts.items()
        if len(b)
    ]
    result = scipy.optimize.minimize(
        given.objective,
        np.clip(problem.x0, problem.lower, problem.upper),
        method="SLSQP",
        jac=given.gradient,
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints,
        options={"maxiter": MOST_ITERATIONS},
    )
    return result.x, None


def forward(problem, function, x):
    """Forward differences within the bounds, as SciPy and cyipopt take them."""
    steps = np.sqrt(np.finfo(float).eps) * np.maximum(1, np.abs(x))
    steps[x + steps > problem.upper] *= -1
    value = function(x)
    return np.transpose(
        [(function(x + h * e) - value) / h for h, e in zip(steps, np.eye(len(x)), strict=True)]
    )


def with_ipopt(problem, given):
    import cyipopt

    f, c = last_value(given.objective), last_value(given.constraints)
    callbacks = SimpleNamespace(
        objective=f, gradient=given.gradient or (lambda x: forward(problem, f, x))
    )
    if problem.m:
        jacobian = given.jacobian or (lambda x: forward(problem, c, x))
        callbacks.constraints, callbacks.jacobian = c, lambda x: jacobian(x).ravel()
    limits = problem.lower, problem.upper, problem.c_lower, problem.c_upper
    ipopt = cyipopt.Problem(problem.n, problem.m, callbacks, *limits)
    own = {"hessian_approximation": "limited-memory", "tol": TOLERANCE, "max_iter": MOST_ITERATIONS}
    for name, value in (IPOPT_OPTIONS | own | {"max_wall_time": SECONDS}).items():
        ipopt.add_option(name, value)
    x, info = ipopt.solve(problem.x0)
    return x, info["mult_g"]


SOLVERS = {"largepen": with_largepen, "SLSQP": with_slsqp, "Ipopt, L-BFGS": with_ipopt}


def run_all(problem):
    """For each solver and each amount of derivatives: whether it solved, and its calls."""
    answers, counts = {}, {}
    for with_derivatives in (True, False):
        for name, solver in SOLVERS.items():
            counts[with_derivatives, name], given = counted(problem, with_derivatives)
            with contextlib.suppress(ArithmeticError, ValueError):
                answers[with_derivatives, name] = solver(problem, given)
    exact = largepen.solve(problem, time_limit=SECONDS), solve_with_ipopt(problem, SECONDS)
    known = [*answers.values(), *((run.x, run.y) for run in exact)]
    optima = [problem.objective(x) for x, y in known if y is not None and is_solved(problem, x, y)]

    def solved(x):
        f, violation = problem.objective(x), kkt_errors(problem, x, np.zeros(problem.m))[0]
        close = any(abs(f - best) <= OBJECTIVE_TOLERANCE * max(1, abs(best)) for best in optima)
        return close and violation <= TOLERANCE

    return {key: (key in answers and solved(answers[key][0]), counts[key]) for key in counts}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pattern", default="HS*.SIF")
    arguments = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore"):
        files = sorted(arguments.folder.glob(arguments.pattern))
        runs = [run_all(largepen.read_sif(file)) for file in files]
    print(f"| given | solver | solved, of {len(runs)} | median calls of f and g | of all four |")
    print("|---|---|--:|--:|--:|")
    for key in runs[0]:
        calls = [run[key][1] for run in runs]
        own = np.median([each["objective"] + each["gradient"] for each in calls])
        total = np.median([each.total() for each in calls])
        given = "first derivatives" if key[0] else "values alone"
        print(f"| {given} | {key[1]} | {sum(run[key][0] for run in runs)} | {own:g} | {total:g} |")


if __name__ == "__main__":
    main()
