"""Calls spent on problems whose operators are dense, with and without the search for structure.

    python benchmarks/dense_operators.py [--quick]

A call is one value, one gradient or one product. With preconditioner="limited-memory" the solver
never probes an operator.
"""

import argparse

import numpy as np
from optimality import is_solved
from scipy.fft import dctn, idctn
from scipy.spatial.distance import cdist

import largepen

MOST_SECONDS = 60.0


def deblurring(n: int) -> largepen.Problem:
    """A nonnegative image of about n pixels, from a blurred and noisy copy."""
    k = round(np.sqrt(n))
    s, t = np.meshgrid(*[np.linspace(0, 1, k)] * 2)
    response = np.exp(-40 * (s**2 + t**2))

    def blur(x):
        return idctn(response * dctn(x.reshape(k, k), norm="ortho"), norm="ortho").ravel()

    def curvature(v):
        return blur(blur(v)) + 1e-4 * v

    ring = np.abs(np.hypot(s - 0.5, t - 0.5) - 0.3) < 0.05
    slope = -blur(blur(1.0 * ring) + 0.01 * np.random.default_rng(0).standard_normal(k * k))
    return largepen.Problem(
        lambda x: x @ (curvature(x) / 2 + slope),
        np.zeros(k * k),
        gradient=lambda x: curvature(x) + slope,
        hessian_product=lambda x, y, v: curvature(v),
        lower=0,
    )


def classifier(n: int) -> largepen.Problem:
    """The dual of a support vector machine on n points of the plane, with a Gaussian kernel."""
    random = np.random.default_rng(0)
    points = random.standard_normal((n, 2))
    labels = np.sign(points.prod(axis=1) + 0.3 * random.standard_normal(n))
    kernel = np.exp(-cdist(points, points, "sqeuclidean") / 2) * np.outer(labels, labels)
    return largepen.Problem(
        lambda x: x @ (kernel @ x) / 2 - x.sum(),
        np.zeros(n),
        gradient=lambda x: kernel @ x - 1,
        constraints=lambda x: [labels @ x],
        jacobian=lambda x: labels[None],
        hessian_product=lambda x, y, v: kernel @ v,
        lower=0,
        upper=10,
    )


SIZES = {
    deblurring: 4096,
    classifier: 1000,
    largepen.gallery.entropy: 20_000,
    largepen.gallery.overshoot: 200,
}


def calls(problem: largepen.Problem, preconditioner: str) -> str:
    result = largepen.solve(problem, preconditioner=preconditioner, time_limit=MOST_SECONDS)
    if not (result.success and is_solved(problem, result.x, result.y)):
        return f"not solved: {result.status}"
    made = result.evaluations
    return f"{made.objective + made.gradient + made.jacobian_products + made.hessian_products:,}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="an eighth of the variables")
    divisor = 8 if parser.parse_args().quick else 1
    print("| problem | variables | constraints | calls | calls without probing |")
    print("|---|--:|--:|--:|--:|")
    for build, n in SIZES.items():
        problem = build(n // divisor)
        counts = (calls(problem, choice) for choice in ("auto", "limited-memory"))
        print(f"| {build.__name__} | {problem.n:,} | {problem.m:,} |", " | ".join(counts), "|")


if __name__ == "__main__":
    main()
