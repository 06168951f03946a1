"""The interior method that predicts the active set of a trust-region step."""

import numpy as np
import scipy.sparse

import largepen
from largepen.linalg.ldl import DirectSolver
from largepen.linalg.space import Space
from largepen.methods.run import Run
from largepen.options import Options
from largepen.trust_region.interior import predict_face
from largepen.trust_region.penalty import Penalty
from largepen.trust_region.quadratic import QuadraticModel


def test_a_start_far_above_the_minimum_does_not_jam():
    """Moving off the bounds costs far more, in the penalty, than the first barrier forces allow."""
    rng, n, m = np.random.default_rng(0), 300, 100
    entries = 10 ** rng.uniform(0, 2, (m, n)) * np.where(rng.random((m, n)) < 0.1, -1, 1)
    rows = scipy.sparse.csr_array(entries * (rng.random((m, n)) < 0.02))
    slope = rng.normal(size=n)
    problem = largepen.Problem(
        lambda x: slope @ x,
        np.zeros(n),
        gradient=lambda x: slope,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        hessian=lambda x, y: scipy.sparse.eye_array(n),
        lower=0,
    )
    run, y = Run(problem, Options(), Space()), np.zeros(m)
    point = run.start_at(problem.x0)
    model = QuadraticModel(point, point.model.hessian(point, y), Penalty(point, y, 1e3))
    face = predict_face(model, DirectSolver(run.work), 1e3, 0.0, y)
    assert face.move.value < 0 and run.work.factorizations <= 40
