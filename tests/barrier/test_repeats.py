"""Further steps with the factors of a shifted system."""

import numpy as np
import scipy.sparse as sp
from support import assert_solved

import largepen
from largepen.methods.barrier import repeats


def charges(n, seed, **changes):
    """Charges on a sphere: a dense Hessian, and many saddle points."""
    start = np.random.default_rng(seed).normal(size=(n, 3))

    def pairs(x):
        offsets = x.reshape(n, 1, 3) - x.reshape(n, 3)
        return offsets, (np.sum(offsets**2, axis=2) + np.diag(np.full(n, np.inf))) ** -0.5

    def gradient(x):
        offsets, nearness = pairs(x)
        return -np.einsum("ij,ijk->ik", nearness**3, offsets).ravel()

    def hessian(x, y):
        offsets, nearness = pairs(x)
        blocks = np.einsum("ij,kl->ijkl", nearness**3, np.eye(3))
        blocks -= 3 * np.einsum("ij,ijk,ijl->ijkl", nearness**5, offsets, offsets)
        blocks[range(n), range(n)] = 2 * y[:, None, None] * np.eye(3) - blocks.sum(axis=1)
        return blocks.transpose(0, 2, 1, 3).reshape(3 * n, 3 * n)

    return largepen.Problem(
        lambda x: pairs(x)[1].sum() / 2,
        (start / np.linalg.norm(start, axis=1, keepdims=True)).ravel(),
        gradient=gradient,
        constraints=lambda x: np.sum(x.reshape(n, 3) ** 2, axis=1) - 1,
        jacobian=lambda x: sp.csr_array((2 * x, np.arange(3 * n), np.arange(0, 3 * n + 1, 3))),
        hessian=hessian,
        **changes,
    )


def test_dense_factors_serve_several_steps_past_saddle_points(monkeypatch):
    problems = [charges(60 + 4 * seed, seed) for seed in range(4)]
    results = [largepen.solve(problem) for problem in problems]
    monkeypatch.setattr(repeats, "REPEATS", 0)
    plain = [largepen.solve(problem) for problem in problems]
    for problem, result, other in zip(problems, results, plain, strict=True):
        assert_solved(problem, result)
        assert result.fun <= (1 + 1e-3) * other.fun
    assert sum(r.factorizations for r in results) < 0.6 * sum(r.factorizations for r in plain)


def test_cheap_factors_and_bounds_get_no_repeats(monkeypatch):
    problems = charges(25, 0), charges(60, 0, lower=-2.0)
    calls = [largepen.solve(problem).evaluations for problem in problems]
    monkeypatch.setattr(repeats, "REPEATS", 0)
    assert calls == [largepen.solve(problem).evaluations for problem in problems]
