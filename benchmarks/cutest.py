"""Count the CUTEst problems that largepen solves, judged by the test in optimality.py.

    python benchmarks/cutest.py FOLDER            every SIF file there, at its own size, 10 s each
    python benchmarks/cutest.py FOLDER --large    the 50 problems of LARGE, 60 s each

With --units K, each variable is measured in a random unit between 10^-K and 10^K. A solve then
counts if it reports success, and passes in the file's own units with an optimality of 1e-3.

Exits with 1 if a solve claimed a success that fails the test.
"""

import argparse
import json
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from optimality import TOLERANCE, is_solved, kkt_errors
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator

import largepen
from largepen.options import LINEAR_SOLVERS, METHODS, PRECONDITIONERS

SMALL_SECONDS, LARGE_SECONDS = 10.0, 60.0
KINDS = ("constrained", "bounds or none", "equations")
HIDDEN_TOLERANCE = 1e-3  # of optimality, in units that the solver never saw
DERIVATIVES = ("matrices", "operators", "no-hessian")
LARGE = """
BLOCKQP1:N=5000 BLOWEYA:N=8000 BRATU3D:P=17 CAMSHAPE:N=800 CATENARY:N+1=1000 CATMIX:NH=3000
CHEMRCTA:N=2500 CLNLBEAM:NI=5000 CORKSCRW:T=500 CVXQP1:N=1000 CYCLIC3:N=10000 DIXCHLNV:N=1000
DTOC1NA:N=1000:NX=5:NY=10 DTOC3:N=5000 DTOC5:N=50000 DTOC6:N=5001 ELEC:NP=100 GASOIL:NH=400
GILBERT:N=5000 HAGER2:N=5000 HAGER4:N=5000 HANGING:NX=40:NY=30 HUESTIS:K=10000 JANNSON3:N=10000
JNLBRNG1:PT=125:PY=125 LIPPERT1:NX=50:NY=50 LISWET2:N=10000:K=2 LUKVLE1:N=100000 LUKVLE3:N=100000
LUKVLE7:N=10000 LUKVLI10:N=10000 LUKVLI13:N=9998 MCCORMCK:N=50000 MOSARQP1:N=2500:M=700
NCVXBQP1:N=10000 NCVXQP4:N=1000 OBSTCLAE:PX=125:PY=125 OPTMASS:N=5000 ORTHREGC:NPTS=5000
POROUS1:P=72 QPBAND:N=50000 RDW2D51U:N=128 READING1:N=2000 SOSQP1:N=10000 STNQP2:P=13
SVANBERG:N=5000 TORSION1:Q=61 TRAINF:N=5001 TWOD:N=31 UBH5:N=2000
"""


class Verdict(NamedTuple):
    name: str
    kind: str
    status: str
    solved: bool = False
    seconds: float = 0.0


def large_set() -> dict[str, dict[str, float]]:
    """Each name in LARGE, with its parameters."""
    entries = (entry.split(":") for entry in LARGE.split())
    return {
        name: {key: json.loads(value) for key, value in (pair.split("=") for pair in pairs)}
        for name, *pairs in entries
    }


def kind_of(problem: largepen.Problem) -> str:
    if not problem.m:
        return "bounds or none"
    somewhere = problem.x0 + np.random.default_rng(0).random(problem.n)
    return "constrained" if problem.gradient(somewhere).any() else "equations"


def presented(problem: largepen.Problem, given: str) -> largepen.Problem:
    """The problem with its "matrices", with "operators" in their place, or with "no-hessian"."""
    if given == "matrices":
        return problem
    functions = {"gradient": problem.gradient}
    if problem.m:
        functions |= {"constraints": problem.constraints, "jacobian": problem.jacobian}
    if given == "operators":
        functions["hessian"] = lambda x, y: products_of(problem.hessian(x, y))
        if problem.m:
            functions["jacobian"] = lambda x: products_of(problem.jacobian(x))
    ranges = ("lower", "upper", "c_lower", "c_upper")[: 4 if problem.m else 2]
    bounds = {name: getattr(problem, name) for name in ranges}
    return largepen.Problem(problem.objective, problem.x0, **functions, **bounds)


def products_of(matrix) -> LinearOperator:
    return LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)


def in_units(problem: largepen.Problem, units: np.ndarray) -> largepen.Problem:
    """The problem in the variables x / units."""
    stretch, rows = diags_array(units), {}
    if problem.m:
        rows = {
            "constraints": lambda u: problem.constraints(stretch @ u),
            "jacobian": lambda u: problem.jacobian(stretch @ u) @ stretch,
            "c_lower": problem.c_lower,
            "c_upper": problem.c_upper,
        }
    return largepen.Problem(
        lambda u: problem.objective(stretch @ u),
        problem.x0 / units,
        gradient=lambda u: stretch @ problem.gradient(stretch @ u),
        hessian=lambda u, y: stretch @ problem.hessian(stretch @ u, y) @ stretch,
        lower=problem.lower / units,
        upper=problem.upper / units,
        **rows,
    )


def judge(
    options: dict, given: str, path: Path, params: dict, decades: float = 0, kinds=KINDS
) -> Verdict | None:
    """None for a problem of another kind."""
    warnings.filterwarnings("ignore", ".* overflows its field")
    try:
        problem = largepen.read_sif(path, params)
    except largepen.SIFError as error:
        return Verdict(path.stem, "unreadable", error.cause)
    if (kind := kind_of(problem)) not in kinds:
        return None
    units = 10 ** np.random.default_rng(problem.n).uniform(-decades, decades, problem.n)
    shown = presented(in_units(problem, units) if decades else problem, given)
    start = time.perf_counter()
    result = largepen.solve(shown, **options)
    seconds = time.perf_counter() - start
    if decades:
        x = np.clip(units * result.x, problem.lower, problem.upper)
        violation, optimality = kkt_errors(problem, x, result.y)
        solved = result.success and violation <= TOLERANCE and optimality <= HIDDEN_TOLERANCE
    else:
        solved = is_solved(problem, result.x, result.y)
    return Verdict(path.stem, kind, str(result.status), solved, seconds)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument("--linear-solver", choices=LINEAR_SOLVERS, default="auto")
    parser.add_argument("--preconditioner", choices=PRECONDITIONERS, default="auto")
    parser.add_argument("--given", choices=DERIVATIVES, default=DERIVATIVES[0])
    parser.add_argument("--kind", choices=KINDS)
    parser.add_argument("--units", type=float, default=0, metavar="K")
    parser.add_argument("--seconds", type=float, help="for each problem")
    parser.add_argument("--jobs", type=int, default=1, help="problems at a time")
    asked = parser.parse_args(argv)
    files = {path.stem: path for path in sorted(asked.folder.glob("*.[Ss][Ii][Ff]"))}
    sizes = large_set() if asked.large else {}
    names = asked.only or list(sizes or files)
    if missing := [name for name in names or ["any problem"] if name not in files]:
        parser.error(f"{asked.folder} has no SIF file for {', '.join(missing)}")
    options = {
        "method": asked.method,
        "linear_solver": asked.linear_solver,
        "preconditioner": asked.preconditioner,
        "time_limit": asked.seconds or (LARGE_SECONDS if asked.large else SMALL_SECONDS),
    }

    kinds = [asked.kind] if asked.kind else KINDS
    solve = partial(judge, options, asked.given, decades=asked.units, kinds=kinds)
    tried, solved, false = Counter(), Counter(), []
    with ProcessPoolExecutor(asked.jobs) as pool:
        cases = [files[name] for name in names], [sizes.get(name, {}) for name in names]
        for verdict in filter(None, pool.map(solve, *cases)):
            test = "passes" if verdict.solved else "fails"
            print(
                f"{verdict.name:12} {test:7} {verdict.seconds:6.2f} s  {verdict.status}", flush=True
            )
            tried.update([verdict.kind, "all"])
            solved.update([verdict.kind, "all"] * verdict.solved)
            false += [verdict.name] * (verdict.status == "solved" and not verdict.solved)
    print("\n| kind | problems | solved |\n|---|--:|--:|")
    for kind in sorted(tried, key=lambda kind: (kind == "all", kind)):
        print(f"| {kind} | {tried[kind]} | {solved[kind]} |")
    print(f"\nfalse successes: {', '.join(false) or 'none'}")
    return bool(false)


if __name__ == "__main__":
    raise SystemExit(main())
