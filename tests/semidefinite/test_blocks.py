"""The linear algebra of stacks, against dense formulas."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from largepen.linalg.blocks.cone import NegativePart
from largepen.linalg.blocks.schur import Schur
from largepen.linalg.blocks.stacks import LARGE_ORDER, Stacks

STACKS = Stacks([(4, 1, 1), (3, 5, 5), (2, LARGE_ORDER, LARGE_ORDER)])


def whole(a):
    return scipy.linalg.block_diag(*(block for stack in STACKS.split(a) for block in stack))


def symmetric(seed):
    return STACKS.plus_transpose(np.random.default_rng(seed).normal(size=STACKS.size))


def test_products_and_inverses_match_the_whole_matrix():
    a, b = STACKS.shifted(symmetric(0), 30.0), symmetric(1)
    sparse = a * (np.abs(a) > 10)
    np.testing.assert_allclose(whole(STACKS.product(a, b)), whole(a) @ whole(b), atol=1e-11)
    np.testing.assert_allclose(STACKS.sparse_product(sparse, b), STACKS.product(sparse, b))
    np.testing.assert_allclose(whole(STACKS.inverse(a)), np.linalg.inv(whole(a)), atol=1e-13)
    assert STACKS.least_eigenvalues(b).min() == pytest.approx(np.linalg.eigvalsh(whole(b))[0])


@pytest.mark.parametrize("place", [0, 10, -1])
def test_one_indefinite_block_is_noticed(place):
    a = STACKS.shifted(symmetric(0), 30.0)
    a[STACKS.diagonal[place]] = -1.0
    assert STACKS.inverse(a) is None
    assert not STACKS.is_definite(a)


@pytest.mark.parametrize("shift", [-100.0, -3.0, 0.0, 3.0, 100.0])
def test_the_negative_part_and_its_derivative(shift):
    b, change = STACKS.shifted(symmetric(2), shift), symmetric(3)
    part, (values, vectors) = NegativePart(STACKS, b), np.linalg.eigh(whole(b))
    expected = vectors * np.minimum(values, 0) @ vectors.T
    np.testing.assert_allclose(whole(part.value), expected, atol=1e-10)
    assert part.square == pytest.approx(np.sum(expected**2))
    ahead, behind = (NegativePart(STACKS, b + t * change).value for t in (1e-6, -1e-6))
    np.testing.assert_allclose(part.derivative(change), (ahead - behind) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("density", [0.002, 0.05, 1.0])
def test_the_traces_by_either_formula(density):
    rng, (count, order, n) = np.random.default_rng(4), (3, 24, 7)
    a = rng.normal(size=(n, count, order, order)) * (rng.random((n, count, order, order)) < density)
    y, z = rng.normal(size=(2, count, order, order))
    a, y, z = (m + m.swapaxes(-1, -2) for m in (a, y, z))
    schur = Schur(scipy.sparse.csr_array(a.reshape(n, -1).T), count, order)
    half = np.zeros((n, n))
    schur.add_half(y, z, half)
    np.testing.assert_allclose(half + half.T, np.einsum("kbij,lbji->kl", a @ y, a @ z), atol=1e-8)
    np.testing.assert_allclose(schur.sparse_half(y, z).toarray(), half, atol=1e-8)
