"""Forward solves for bounded Poisson control in FEniCSx, beside SciPy's L-BFGS-B.

    make bench-fenicsx

The problem is that of examples/fenicsx_control.py, on two graded meshes. Each solver's count is
of the tape's replays until its objective has made all but ACCURACY of the fall to largepen's
solution. A Hessian action counts as one too: like a value and a gradient, it is two solves.
"""

import json
import runpy
from pathlib import Path

import numpy as np
import scipy.optimize

import largepen

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "fenicsx_control.py"))
MESHES = 16, 48
ACCURACY = 1e-6
MOST_SOLVES = 500  # of L-BFGS-B


def recorded(k, element):
    """The problem, and a list that gains the objective of each replay."""
    values = []
    functional = EXAMPLE["poisson_control"](
        EXAMPLE["graded_square"](k),
        element,
        eval_cb_post=lambda value, _: values.append(float(value)),
        hessian_cb_pre=lambda _: values.append(np.inf),
    )
    return largepen.from_pyadjoint(functional, EXAMPLE["LOWER"], EXAMPLE["UPPER"]), values


def l_bfgs_b(problem, values, scale, target):
    """In the variables ``scale * x``, with no stopping test but the target."""

    def both(z):
        return problem.objective(z / scale), problem.gradient(z / scale) / scale

    def stop_at_target(intermediate_result):
        if intermediate_result.fun <= target:
            raise StopIteration

    values.clear()
    problem.refresh()
    scipy.optimize.minimize(
        both,
        problem.x0 * scale,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(problem.lower * scale, problem.upper * scale),
        callback=stop_at_target,
        options={"ftol": 0, "gtol": 0, "maxfun": MOST_SOLVES},
    )


def counts(k, element=("DG", 0)):
    problem, values = recorded(k, element)
    result = largepen.solve(problem)
    target = result.fun + ACCURACY * (values[0] - result.fun)

    def needed():
        return next((count for count, value in enumerate(values, 1) if value <= target), None)

    found = {"status": str(result.status), "whole_solve": len(values), "largepen": needed()}
    mass = problem.metric if np.ndim(problem.metric) == 1 else problem.metric.diagonal()
    for name, scale in (("l_bfgs_b", 1.0), ("l_bfgs_b_scaled_by_mass", np.sqrt(mass))):
        l_bfgs_b(problem, values, scale, target)
        found[name] = needed()
    return {"control": f"{element[0]}{element[1]}", "cells": 2 * k * k} | found


if __name__ == "__main__":
    for element in (("DG", 0), ("Lagrange", 1)):
        for k in MESHES:
            print(json.dumps(counts(k, element)), flush=True)
