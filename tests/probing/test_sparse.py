"""Sparse entries from products: any order, long rows, noise, growth, and giving up."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse

from largepen.linalg.matrices import Operator, SparseMatrix
from largepen.linalg.probing.probe import Probe
from largepen.linalg.probing.sparse import SparseReader

N = 3600


class Counted:
    """A matrix behind an operator that counts its products, and may spoil them."""

    def __init__(self, matrix, spoil=lambda product: product):
        self.products = 0

        def counted(apply):
            def product(v):
                self.products += 1
                return spoil(apply(v))

            return product

        operator = Operator(counted(matrix.dot), counted(matrix.T.dot), matrix.shape)
        self.probe = Probe(operator, np.ones(matrix.shape[1]))


def stencil(seed=0):
    line = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(60, 60))
    matrix = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    matrix.data = np.random.default_rng(seed).uniform(0.5, 2, matrix.nnz)
    return matrix


def shuffled():
    rng = np.random.default_rng(1)
    return stencil()[rng.permutation(N)][:, rng.permutation(N)]


def with_long_rows():
    return scipy.sparse.vstack([stencil(), np.random.default_rng(2).normal(size=(5, N))], "csr")


def graded():
    matrix = stencil()
    matrix.data *= 10.0 ** np.random.default_rng(3).uniform(-3, 3, matrix.nnz)
    return matrix


def assert_same(found, matrix, accuracy=1e-12):
    assert len(found.data) == matrix.nnz
    assert abs(found.to_scipy() - matrix).max() <= accuracy * abs(matrix).max()


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: scipy.sparse.diags_array(np.arange(1.0, N)).tocsr(), 10),
        (stencil, 90),
        (shuffled, 110),
        (with_long_rows, 130),
        (graded, 110),
    ],
)
def test_the_entries_are_found(build, most):
    matrix = build()
    counted = Counted(matrix)
    reader = SparseReader.discover(counted.probe, symmetric=False)
    assert counted.products <= most
    assert_same(reader.read(counted.probe), matrix)
    assert reader.verified


@pytest.mark.parametrize(
    ("spoil", "accuracy"),
    [
        (lambda product: scipy.fft.idct(scipy.fft.dct(product)), 1e-12),
        (lambda product: product.astype(np.float32).astype(float), 1e-5),
    ],
    ids=["transform", "single-precision"],
)
def test_rounding_is_not_taken_for_entries(spoil, accuracy):
    matrix = scipy.sparse.csr_array(scipy.sparse.diags_array(np.arange(N) % 3.0) @ stencil())
    probe = Counted(matrix, spoil).probe
    assert_same(SparseReader.discover(probe, False).read(probe), matrix, accuracy)


def test_a_dense_operator_is_given_up_at_once():
    counted = Counted(np.random.default_rng(0).normal(size=(400, 500)))
    assert SparseReader.discover(counted.probe, False) is None
    assert counted.products <= 6


def test_new_values_cost_a_product_a_colour_and_old_ones_cost_one():
    reader = SparseReader.discover(Counted(with_long_rows()).probe, False)
    matrix = scipy.sparse.vstack([stencil(seed=5), with_long_rows()[N:]], "csr")
    changed, same = Counted(matrix), Counted(matrix)
    first = reader.read(changed.probe)
    assert_same(first, matrix)
    assert changed.products <= 9  # the long rows have not changed, and are not read
    assert reader.read(same.probe) is first and same.products == 1


def test_a_pattern_that_grows_is_followed():
    reader = SparseReader.discover(Counted(stencil()).probe, False)
    extra = scipy.sparse.random_array((N, N), density=2e-5, rng=np.random.default_rng(0))
    matrix = scipy.sparse.csr_array(stencil(seed=1) + extra)
    assert_same(reader.read(Counted(matrix).probe), matrix)


def test_a_given_pattern_spares_the_search():
    counted, pattern = Counted(stencil()), SparseMatrix.from_scipy(stencil(seed=9))
    assert_same(SparseReader(pattern, False).read(counted.probe), stencil())
    assert counted.products <= 9
