"""Models of dense operators, and the inverse of a system made of them."""

import numpy as np
import pytest
import scipy.sparse

from largepen.linalg.augmented import NotConvex, Work
from largepen.linalg.matrices import LowRank, Operator, SparseMatrix
from largepen.linalg.probing.inverse import ModelInverse
from largepen.linalg.probing.low_rank import HessianSketch
from largepen.linalg.probing.rows import JacobianSketch, RowReader, Rows
from largepen.linalg.space import Space

N = 800
RNG = np.random.default_rng(0)
FACTORS, OWN = RNG.normal(size=(20, N)), RNG.uniform(0.1, 1, N)


def operator(matrix, log=None):
    def logged(apply):
        def product(v):
            if log is not None:
                log.append(1)
            return apply(v)

        return product

    return Operator(logged(matrix.dot), logged(matrix.T.dot), matrix.shape)


def whole(model):
    return np.diag(model.diagonal) + model.basis.T * model.weights @ model.basis


@pytest.mark.parametrize("diagonal", [OWN, 0 * OWN], ids=["diagonal", "none"])
def test_a_diagonal_and_a_low_rank_are_told_apart(diagonal):
    matrix, log = np.diag(diagonal) + FACTORS.T @ FACTORS, []
    hessian = operator(matrix, log)
    sketch = HessianSketch(Space(), hessian)
    model = sketch.of(hessian)
    assert sketch.captured and sketch.convex and len(log) <= 64
    assert 20 <= len(model.weights) <= 24
    assert np.linalg.norm(whole(model) - matrix, 2) < 0.1


def test_the_sketch_is_kept_while_only_its_scale_and_diagonal_change():
    sketch, log = HessianSketch(Space(), operator(np.diag(OWN) + FACTORS.T @ FACTORS)), []
    later = np.diag(OWN[::-1]) + 3 * FACTORS.T @ FACTORS
    assert np.linalg.norm(whole(sketch.of(operator(later, log))) - later, 2) < 0.3
    assert len(log) == 2


def test_a_stale_sketch_is_renewed_once_krylov_steps_have_paid_for_it():
    sketch = HessianSketch(Space(), operator(np.diag(OWN) + FACTORS.T @ FACTORS))
    later = np.diag(OWN) + FACTORS[:, ::-1].T @ FACTORS[:, ::-1]
    hessian = operator(later)
    assert np.linalg.norm(whole(sketch.of(hessian)) - later, 2) > 100
    sketch.account.charge(steps=50)
    assert np.linalg.norm(whole(sketch.of(hessian)) - later, 2) < 0.1


def test_a_flat_spectrum_is_not_sketched():
    n, log = 5000, []
    turn = Operator(
        lambda v: log.append(1) or v[::-1].copy(), lambda v: log.append(1) or v[::-1].copy(), (n, n)
    )
    assert not HessianSketch(Space(), turn).useful
    assert not JacobianSketch(Space(), turn).useful
    assert len(log) == 32


def test_only_the_rows_that_changed_are_read_again():
    reader, log, later = RowReader(Space(), FACTORS.shape), [], FACTORS.copy()
    assert np.array_equal(reader.of(operator(FACTORS)).vectors, FACTORS)
    later[7] += 1e-6
    assert np.array_equal(reader.of(operator(later, log)).vectors, later)
    assert len(log) == 2


def test_the_sketch_of_a_jacobian_grows_towards_heavy_rows():
    jacobian = np.tril(np.ones((N, N))) / N
    weights = np.where(np.arange(N) % 40 == 0, 1e9, 1.0)
    matrix = operator(jacobian)
    span = JacobianSketch(Space(), matrix).of(matrix, weights, diagonal=1.0)
    missed = np.sqrt(weights)[:, None] * (jacobian - span.images.T @ span.vectors)
    assert np.linalg.norm(missed, 2) ** 2 < 10 and len(span.vectors) <= 80


@pytest.mark.parametrize("rows", ["dense", "sparse"])
@pytest.mark.parametrize("curvature", ["low rank", "sparse", "mixed"])
def test_the_inverse_solves_the_augmented_system_and_knows_its_inertia(rows, curvature):
    n, m = 40, 3
    j, d, e = FACTORS[:m, :n], OWN[:n].copy(), np.array([1e-9, 1.0, np.inf])
    d[5] = np.inf
    band = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n))

    def prepared(sign):
        hessian = LowRank(OWN[-n:], FACTORS[5:9, :n], sign * np.array([2.0, 1, 1, -1e-3]))
        dense = whole(hessian)
        if curvature == "mixed":
            couplings = (band - 3 * scipy.sparse.eye_array(n)) / 20
            hessian = hessian._replace(couplings=SparseMatrix.from_scipy(couplings))
            dense = dense + couplings.toarray()
        if curvature == "sparse":
            hessian, dense = SparseMatrix.from_scipy(sign * band), sign * band.toarray()
        jacobian = Rows(j, slice(0, m)) if rows == "dense" else SparseMatrix.from_scipy(j)
        inverse = ModelInverse(Space(), Work(), np.zeros(n, bool), "auto")
        inverse.prepare(hessian, jacobian, d, e)
        return inverse, dense

    inverse, h = prepared(1.0)
    kept = np.isfinite(np.append(d, e))
    system = np.block([[h, j.T], [j, np.zeros((m, m))]])[kept][:, kept]
    system += np.diag(np.append(d, -e)[kept])
    rhs, expected = np.cos(np.arange(n + m)), np.zeros(n + m)
    expected[kept] = np.linalg.solve(system, rhs[kept])
    assert np.concatenate(inverse.solve(rhs[:n], rhs[n:])) == pytest.approx(expected, abs=1e-8)
    with pytest.raises(NotConvex):
        prepared(-1.0)
