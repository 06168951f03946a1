"""Objective, constraints, gradient, Jacobian, Hessian: each may use what those before it left."""

import numpy as np
import pytest

import largepen
from largepen.options import METHODS


def in_order(with_hessian=True):
    """A problem whose every function fails unless the one before it was last called at its x."""
    done = []

    def staged(place, function):
        def call(x, *rest):
            assert done[:place] == [x.tobytes()] * place, f"call {place} came too soon"
            done[place : place + 1 if place else None] = [x.tobytes()]
            return function(x, *rest)

        return call

    return largepen.Problem(
        staged(0, lambda x: x[0] + 2 * x[1] + x[0] ** 4),
        [0.0, -3.0],
        constraints=staged(1, lambda x: x @ x - 5),
        gradient=staged(2, lambda x: [1 + 4 * x[0] ** 3, 2]),
        jacobian=staged(3, lambda x: 2 * x),
        hessian=staged(4, lambda x, y: np.diag([12 * x[0] ** 2, 0]) + 2 * y[0] * np.eye(2))
        if with_hessian
        else None,
    )


@pytest.mark.parametrize("with_hessian", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_the_order(method, with_hessian):
    assert largepen.solve(in_order(with_hessian), method=method, tol=1e-5).success


def test_the_check_of_derivatives_keeps_it():
    assert largepen.check_derivatives(in_order()).ok
