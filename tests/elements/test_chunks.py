"""A type with many uses is evaluated in chunks, on several cores."""

import numpy as np
from support import ROOT

import largepen
from largepen.elements import tape
from largepen.linalg import threads


def test_chunks_change_no_value_or_derivative(monkeypatch):
    def evaluate():
        found = []
        for path in sorted((ROOT / "problems/cutest_like").glob("*.SIF")):
            problem = largepen.read_sif(path)
            x, y = np.clip(problem.x0 + 0.1, problem.lower, problem.upper), np.ones(problem.m)
            found += [problem.objective(x), problem.gradient(x), problem.constraints(x)]
            found += [problem.jacobian(x).data, problem.hessian(x, y).data]
        return np.hstack(found)

    whole, chunks, split = evaluate(), [], threads.split_range

    def split_tapes(function, size, work, *arguments):
        is_tape = function.__name__ == "run_chunk"
        chunks.append(is_tape)
        return split(function, size, work if is_tape else 0, *arguments)

    monkeypatch.setattr(tape, "SHORTEST_CHUNK", 2)
    monkeypatch.setattr(threads, "MIN_WORK_PER_CHUNK", 8)
    monkeypatch.setattr(threads, "split_range", split_tapes)
    np.testing.assert_allclose(evaluate(), whole, rtol=1e-12, atol=1e-12)
    assert any(chunks)
