"""CPU seconds of whole solves with linear_solver="ldl", for each sparse back end.

Run it with OPENBLAS_NUM_THREADS=1. A back end that is not installed is left out.
"""

import time
from importlib.util import find_spec

import largepen

BACKENDS = ["multifrontal", "feral"] + ["cholmod"] * bool(find_spec("sksparse"))
PROBLEMS = [
    ("regulator", {"n": 20000}),
    ("spins", {"n": 10000}),
    ("transport", {"n": 150}),
    ("control2d", {"k": 96}),
    ("control3d", {"k": 14}),
]


def cell(problem: largepen.Problem, backend: str) -> str:
    start = time.process_time()
    result = largepen.solve(problem, linear_solver="ldl", ldl_backend=backend)
    seconds = time.process_time() - start
    return f"{seconds:.2f} s ({result.factorizations})" if result.success else str(result.status)


def main() -> None:
    for backend in BACKENDS:  # loads the kernels and the libraries
        cell(largepen.gallery.load("control3d", k=6), backend)
    print("| problem | n + m |", " | ".join(f"`{backend}`" for backend in BACKENDS), "|")
    print("|---" + "|--:" * (len(BACKENDS) + 1) + "|")
    for name, size in PROBLEMS:
        problem = largepen.gallery.load(name, **size)
        cells = " | ".join(cell(problem, backend) for backend in BACKENDS)
        print(f"| `{name}` | {problem.n + problem.m:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
