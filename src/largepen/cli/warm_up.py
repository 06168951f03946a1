"""``largepen warm-up``: compile the kernels now, by solving small problems that use them."""

import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

import largepen
from largepen.cli.strict_json import print_json
from largepen.linalg.blocks.stacks import LARGE_ORDER
from largepen.linalg.compiling import kernels
from largepen.linalg.postponing import stop_postponing
from largepen.options import METHODS, PRECONDITIONERS

STEPS = 12  # of each solve; what is to be compiled has been called by then

SOLVES: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
    *(("detour", {"n": 30}, {"method": method}) for method in METHODS),
    *(
        (name, {"n": size}, {"method": method, "linear_solver": "cg", "preconditioner": kind})
        for name, size in (("chain", 30), ("obstacle", 12))
        for method in ("bcl", "barrier")
        for kind in PRECONDITIONERS
        if kind != "multigrid"
    ),
    ("chain", {"n": 30}, {"hessian_approximation": "sr1"}),
    ("obstacle", {"n": 70}, {"method": "bcl", "linear_solver": "cg", "preconditioner": "none"}),
    ("entropy", {"n": 2000}, {}),
    ("power_flow", {"k": 24, "shift": 0.8}, {}),
    ("feedback", {"n": 2}, {}),
    ("control2d", {"k": 20}, {"linear_solver": "cg"}),
]


def run_warm_up(arguments: Namespace) -> bool:
    started = time.perf_counter()
    stop_postponing()
    for name, parameters, options in SOLVES:
        largepen.solve(largepen.gallery.load(name, **parameters), max_iterations=STEPS, **options)
    _use_the_interfaces()
    _read_nl_files()
    largepen.diagnose(largepen.gallery.load("chain", n=30))
    counts = {
        "compiled": sum(kernel.stats.cache_misses.total() for kernel in kernels),
        "cached": sum(kernel.stats.cache_hits.total() for kernel in kernels),
    }
    if arguments.json:
        print_json(counts)
    else:
        seconds = time.perf_counter() - started
        print(f"{counts['compiled']} kernels compiled, {counts['cached']} cached, {seconds:.1f} s")
    return True


def _use_the_interfaces() -> None:
    """Raw units, differences by groups of columns, a large block, and a nonlinear group."""
    sizes = np.array([1e-9, 1e9])
    largepen.solve(largepen.Problem(lambda x: np.sum((x / sizes - 1) ** 2), 2 * sizes))
    unit = NonlinearConstraint(np.square, 1.0, 1.0, finite_diff_jac_sparsity=np.eye(2))
    largepen.minimize(np.sum, [-2.0, -2.0], constraints=unit)
    wide = [np.ones((LARGE_ORDER,) * 2), np.eye(LARGE_ORDER)]
    largepen.solve(largepen.Problem(np.sum, [1.0], matrix_constraints=[wide]))
    model = largepen.ElementModel(np.ones(2))
    square = largepen.GroupType(np.square, lambda a: 2 * a, lambda a: 2.0)
    group = model.add_objective()
    model.set_function(group, square)
    model.add_linear(group, [0, 1], 1.0)
    largepen.solve(model.build())


def _read_nl_files() -> None:
    """A text file with a term so deep that it needs links, and a binary one."""
    header = b"3 1 1 0\n1 0 1\n" + b"0 0 0 0 0\n" * 8
    text = b"g" + header + b"O0 0\n" + b"o41\n" * 100 + b"v0\nb\n0 0.5 1.5\n"
    binary = b"b" + header + b"O" + bytes(8) + b"v" + bytes(4) + b"b3"
    with tempfile.TemporaryDirectory() as folder:
        for data in (binary, text):
            (file := Path(folder, "model.nl")).write_bytes(data)
            largepen.solve(largepen.read_nl(file), max_iterations=1)
