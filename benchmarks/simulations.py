"""Simulations spent beside L-BFGS-B, MMA and Ipopt; and the solver's own cost on a large problem.

python benchmarks/simulations.py [--most 400]
OMP_NUM_THREADS=1 python benchmarks/simulations.py --overhead [--n 1000000] [--steps 20]

A value counts 1 and a gradient 1, except that a compliance needs no adjoint. A solver has met the
target at its first point that is feasible to 1e-4, and has closed all but a stated share of the gap
from f(x0) to the lowest value that any found. MMA needs mmapy, and Ipopt cyipopt.
"""

import argparse
import contextlib
import importlib.util
import resource
import subprocess
import sys
import time

import numpy as np
import scipy.optimize

import largepen
from largepen import gallery

FEASIBLE = 1e-4
# The problem, its parameters, the cost of a gradient, and the share of the gap that may remain.
CASES = [
    ("cantilever", {"k": 20}, 0, 1e-2),
    ("cantilever", {"k": 40}, 0, 1e-2),
    ("conductivity", {"k": 20, "metric": True}, 1, 1e-4),
    ("conductivity", {"k": 40, "metric": True}, 1, 1e-4),
    ("conductivity", {"k": 80, "metric": True}, 1, 1e-4),
]


class Spent(BaseException):
    """Ends a run that has had its simulations."""


class Metered:
    """A problem's objective and gradient, with a log of the simulations so far and feasible f."""

    def __init__(self, problem, gradient_cost, most):
        self.problem, self._gradient_cost, self._most = problem, gradient_cost, most
        self.log, self._count, self._x, self._has_gradient = [], 0, None, False

    def objective(self, x):
        f = self.problem.objective(x)
        if not np.array_equal(x, self._x):
            if self._count >= self._most:
                raise Spent
            self._count, self._x, self._has_gradient = self._count + 1, x.copy(), False
            if (self.problem.constraints(x) <= self.problem.c_upper + FEASIBLE).all():
                self.log.append((self._count, f))
        return f

    def gradient(self, x):
        self.objective(x)
        self._count += 0 if self._has_gradient else self._gradient_cost
        self._has_gradient = True
        return self.problem.gradient(x)


def by_largepen(meter, metric=None):
    p = meter.problem
    rows = {"constraints": p.constraints, "jacobian": p.jacobian, "c_upper": p.c_upper}
    box = {"lower": p.lower, "upper": p.upper} | (rows if p.m else {})
    problem = largepen.Problem(meter.objective, p.x0, gradient=meter.gradient, metric=metric, **box)
    largepen.solve(problem)


def by_lbfgsb(meter):
    p, options = meter.problem, {"gtol": 0, "ftol": 0}
    bounds = scipy.optimize.Bounds(p.lower, p.upper)
    scipy.optimize.minimize(
        meter.objective, p.x0, jac=meter.gradient, method="L-BFGS-B", bounds=bounds, options=options
    )


def by_mma(meter):
    """With f scaled to start at 10, in the range that Svanberg advises."""
    from mmapy import mmasub

    p, ones = meter.problem, np.ones((meter.problem.m, 1))
    points, box = [p.x0[:, None]] * 3, (p.lower[:, None], p.upper[:, None])
    asymptotes, scale = box, 10 / meter.objective(p.x0)
    for step in range(1, sys.maxsize):
        x = points[0].ravel()
        objective = scale * meter.objective(x), scale * meter.gradient(x)[:, None]
        rows = (p.constraints(x) - p.c_upper)[:, None], p.jacobian(x)
        elastic = 1.0, 0 * ones, 1000 * ones, ones
        found = mmasub(
            p.m, p.n, step, points[0], *box, *points[1:], *objective, *rows, *asymptotes, *elastic
        )
        points, asymptotes = [found[0], *points[:2]], found[-2:]


def by_ipopt(meter):
    from cyipopt import minimize_ipopt

    p, options = meter.problem, {"hessian_approximation": "limited-memory", "sb": "yes"}
    slack = {"fun": lambda x: p.c_upper - p.constraints(x), "jac": lambda x: -p.jacobian(x)}
    minimize_ipopt(
        meter.objective,
        p.x0,
        jac=meter.gradient,
        bounds=scipy.optimize.Bounds(p.lower, p.upper),
        constraints=[slack | {"type": "ineq"}] * p.m,
        options=options,
    )


def compare(most):
    solvers = {  # each with whether it applies
        "largepen": (by_largepen, lambda p: True),
        "with metric": (lambda m: by_largepen(m, m.problem.metric), lambda p: p.metric is not None),
        "L-BFGS-B": (by_lbfgsb, lambda p: not p.m),
        "MMA": (by_mma, lambda p: p.m and importlib.util.find_spec("mmapy")),
        "Ipopt": (by_ipopt, lambda p: importlib.util.find_spec("cyipopt")),
    }
    print("| problem | n | share |", " | ".join(solvers), "|\n|---|" + "--:|" * (2 + len(solvers)))
    for name, parameters, gradient_cost, share in CASES:
        problem, logs = gallery.load(name, **parameters), {}
        for label, (solver, applies) in solvers.items():
            if applies(problem):
                meter = Metered(problem, gradient_cost, most)
                with contextlib.suppress(Spent):
                    solver(meter)
                logs[label] = meter.log
        best = min(f for log in logs.values() for _, f in log)
        target = best + share * (problem.objective(problem.x0) - best)
        counts = {
            label: next((str(count) for count, f in log if f <= target), f"over {most}")
            for label, log in logs.items()
        }
        cells = (counts.get(label, "") for label in solvers)
        print(f"| {name} | {problem.n:,} | {share:g} |", " | ".join(cells), "|", flush=True)


def overhead(solver, n, steps):
    """A bounded, ill-conditioned fit with five dense rows. Its functions' time is left out."""
    t, spent = np.linspace(0, 1, n), [0.0]
    weights, target = 10 ** (3 * np.sin(1000 * t) ** 2), 0.5 + 0.7 * np.sin(40 * t)
    rows = np.array([1 + np.cos(np.pi * k * t) for k in range(1, 6)]) / n if "rows" in solver else 0

    def timed(function):
        def call(x):
            start = time.process_time()
            value = function(x)
            spent[0] += time.process_time() - start
            return value

        return call

    objective = timed(lambda x: weights @ np.cosh(x - target))
    gradient, x0 = timed(lambda x: weights * np.sinh(x - target)), np.full(n, 0.4)
    if solver == "L-BFGS-B":
        stamps, bounds = [], scipy.optimize.Bounds(0, np.ones(n))
        scipy.optimize.minimize(
            objective,
            x0,
            jac=gradient,
            method=solver,
            bounds=bounds,
            callback=lambda x: stamps.append(time.process_time() - spent[0]),
            options={"maxiter": steps, "gtol": 0, "ftol": 0},
        )
    else:
        stamps, given = [], {}
        if "rows" in solver:
            given = {"constraints": timed(rows.dot), "jacobian": lambda x: rows, "c_upper": 0.45}
        largepen.solve(
            largepen.Problem(objective, x0, gradient=gradient, lower=0, upper=1, **given),
            method="lbfgs",
            max_iterations=steps,
            callback=lambda progress: stamps.append(time.process_time() - spent[0]),
        )
    each = np.diff(stamps)[steps // 2 :].mean()  # once the memory is full
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"| {solver} | {each:.2f} | {peak:.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--most", type=int, default=400, help="simulations for each solver")
    parser.add_argument("--overhead", nargs="?", const="all", metavar="SOLVER")
    parser.add_argument("--n", type=int, default=1_000_000)
    parser.add_argument("--steps", type=int, default=20)
    args = parser.parse_args()
    if args.overhead is None:
        compare(args.most)
    elif args.overhead != "all":
        overhead(args.overhead, args.n, args.steps)
    else:  # a process for each, so that each has its own peak
        print("| solver | CPU seconds a step | peak MiB |\n|---|--:|--:|", flush=True)
        for solver in ("largepen, five rows", "largepen", "L-BFGS-B"):
            sizes = "--n", str(args.n), "--steps", str(args.steps)
            subprocess.run([sys.executable, __file__, "--overhead", solver, *sizes], check=True)


if __name__ == "__main__":
    main()
