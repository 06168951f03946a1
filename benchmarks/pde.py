"""Measure largepen on PDE-constrained problems, and print the figures as Markdown tables.

    python benchmarks/pde.py [counts] [systems] [accuracy] [poisson] [scale] [memory] [ipopt]

With no part named, all run. `ipopt` takes minutes, and `memory` needs 7 GB. Times are
wall-clock seconds of `solve` with its defaults, after a small solve has loaded the kernels.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pyamg
from optimality import is_solved
from peers import solve_with_ipopt

import largepen
from largepen.gallery import pde

IPOPT_TIME_LIMIT = 1800.0
REPEATS = 3  # of the runs that take seconds; the quickest counts
RSS_UNIT = 1 if sys.platform == "darwin" else 1024

Rows = Iterator[tuple[object, ...]]


class Measured(NamedTuple):
    variables: int
    newton: int
    krylov: int
    error: float
    seconds: float
    gigabytes: float  # the peak of this process so far


def error_of(problem: largepen.Problem, x: np.ndarray) -> float:
    """The larger relative error, of the state and of the control."""
    parts = zip(np.split(x, [problem.m]), np.split(problem.solution, [problem.m]), strict=True)
    return max(np.linalg.norm(found - exact) / np.linalg.norm(exact) for found, exact in parts)


def measure(name: str, k: int, repeats: int = 1, options: dict | None = None, **kind) -> Measured:
    largepen.solve(pde.control2d(24), linear_solver="cg")
    problem, seconds = getattr(pde, name)(k, **kind), np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = largepen.solve(problem, **(options or {}))
        seconds = min(seconds, time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT / 1e9
    if not (result.success and is_solved(problem, result.x, result.y)):
        raise SystemExit(f"{name} at k={k} was not solved: {result.message}")
    counts = result.iterations, result.cg_iterations
    return Measured(problem.n, *counts, error_of(problem, result.x), seconds, peak)


def counts(quick: bool) -> Rows:
    """Newton steps / Krylov steps under refinement, with linear_solver="cg"."""
    yield "problem", "coarse", "middle", "fine"
    for name in pde.__all__:
        sizes = (12, 24, 48) if name in ("control3d", "heat_control") else (64, 128, 256)
        runs = {k: measure(name, k, options={"linear_solver": "cg"}) for k in _cut(sizes, quick)}
        yield name, *(f"k={k}: {run.newton} / {run.krylov}" for k, run in runs.items())


def accuracy(quick: bool) -> Rows:
    """The larger relative error of state and control in control2d, by control cost and weights."""
    yield "k", "alpha", "weighted", "Newton", "Krylov", "error"
    (k,) = _cut((256,), quick)
    for alpha in (1e-2, 1e-4, 1e-6, 1e-8):
        for weighted in (False, True):
            run = measure("control2d", k, alpha=alpha, weighted=weighted)
            yield k, f"{alpha:.0e}", weighted, run.newton, run.krylov, f"{run.error:.0e}"


def systems(quick: bool) -> Rows:
    """The beam and the flow under refinement, with linear_solver="cg"."""
    yield "problem", "k", "variables", "Newton", "Krylov", "s"
    for name, sizes in (("beam", (32, 128)), ("cavity", (64, 256))):
        for k in _cut(sizes, quick):
            problem = largepen.gallery.load(name, k=k)
            result = largepen.solve(problem, linear_solver="cg")
            if not (result.success and is_solved(problem, result.x, result.y)):
                raise SystemExit(f"{name} at k={k} was not solved: {result.message}")
            work = result.iterations, result.cg_iterations, f"{result.seconds:.1f}"
            yield name, k, f"{problem.n:,}", *work


def memory(quick: bool) -> Rows:
    """control2d with ten million variables, in a process of its own."""
    yield "k", "variables", "Newton", "Krylov", "error", "GB", "s"
    (k,) = _cut((2237,), quick)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        run = process.submit(measure, "control2d", k).result()
    figures = f"{run.error:.0e}", f"{run.gigabytes:.2f}", f"{run.seconds:.1f}"
    yield k, f"{run.variables:,}", run.newton, run.krylov, *figures


def poisson(quick: bool) -> Rows:
    """The cost of control2d in pyamg Poisson solves to 1e-8, set-up included."""
    yield "k", "largepen s", "Poisson s", "ratio"
    (k,) = _cut((512,), quick)
    matrix = pyamg.gallery.poisson((k, k), format="csr")
    rhs, unit = np.random.default_rng(0).random(k * k), np.inf
    for _ in range(REPEATS):
        start = time.perf_counter()
        pyamg.ruge_stuben_solver(matrix).solve(rhs, tol=1e-8, accel="cg")
        unit = min(unit, time.perf_counter() - start)
    seconds = measure("control2d", k, REPEATS).seconds
    yield k, f"{seconds:.2f}", f"{unit:.2f}", f"{seconds / unit:.1f}"


def scale(quick: bool) -> Rows:
    """Two million variables against a tenth of that, each in a process of its own."""
    yield "problem", "k", "variables", "Newton", "Krylov", "error", "GB", "s", "time ratio"
    spawn = multiprocessing.get_context("spawn")
    for name, sizes in (("control2d", (316, 1000)), ("control3d", (46, 100))):
        smaller = None
        for k in _cut(sizes, quick):
            with ProcessPoolExecutor(1, spawn) as process:
                run = process.submit(measure, name, k, 1 if smaller else REPEATS).result()
            ratio = f"{run.seconds / smaller.seconds:.1f}" if smaller else ""
            figures = f"{run.error:.0e}", f"{run.gigabytes:.2f}", f"{run.seconds:.2f}", ratio
            yield name, k, f"{run.variables:,}", run.newton, run.krylov, *figures
            smaller = run


def ipopt(quick: bool) -> Rows:
    """largepen against Ipopt with MUMPS, on the same callbacks."""
    yield "problem", "k", "largepen s", "error", "Ipopt s", "steps", "error", "KKT", "speed-up"
    for name, k in zip(("control2d", "control3d"), _cut((512, 32), quick), strict=True):
        ours, problem = measure(name, k, REPEATS), getattr(pde, name)(k)
        peer = solve_with_ipopt(problem, IPOPT_TIME_LIMIT)
        verdict = "passed" if is_solved(problem, peer.x, peer.y) else "failed"
        theirs = f"{peer.seconds:.1f}", peer.iterations, f"{error_of(problem, peer.x):.0e}", verdict
        speed_up = f"{peer.seconds / ours.seconds:.1f}"
        yield name, k, f"{ours.seconds:.2f}", f"{ours.error:.0e}", *theirs, speed_up


def _cut(sizes: tuple[int, ...], quick: bool) -> list[int]:
    return [k // 4 if quick else k for k in sizes]


PARTS: dict[str, Callable[[bool], Rows]] = {
    # `scale` and `memory` come first, as a new process inherits its parent's peak memory on Linux.
    part.__name__: part
    for part in (scale, memory, counts, systems, accuracy, poisson, ipopt)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="a quarter of each k")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for name, part in PARTS.items():
        if name in (arguments.parts or PARTS):
            print(f"\n{part.__doc__}\n")
            for number, row in enumerate(part(arguments.quick)):
                print("|", " | ".join(map(str, row)), "|", flush=True)
                if not number:
                    print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
