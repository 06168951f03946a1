"""What `Problem` accepts as the inner product on x."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import largepen

MASS = np.array([[2.0, 1, 0], [1, 4, 1], [0, 1, 2]])


def metric_of(metric):
    return largepen.Problem(np.sum, np.zeros(3), metric=metric).metric


@pytest.mark.parametrize("given", [[1, 2, 3], np.diag([1, 2, 3]), scipy.sparse.diags([1.0, 2, 3])])
def test_a_diagonal_is_kept_as_weights(given):
    assert metric_of(given).tolist() == [1, 2, 3]


def test_a_matrix_is_copied_and_an_operator_kept():
    given = scipy.sparse.csr_array(MASS)
    kept = metric_of(given)
    given.data[:] = 0
    assert (kept.toarray() == MASS).all()
    operator = aslinearoperator(MASS)
    assert metric_of(operator) is operator
    assert metric_of(None) is None


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ([1, 0, 1], ValueError, r"metric\[1\] is 0, but must be positive"),
        ([1, 1, np.nan], ValueError, r"metric\[2\] is nan"),
        ([1, 1], ValueError, "metric has 2 entries, but must have 3"),
        (np.eye(2), ValueError, r"metric has shape \(2, 2\)"),
        (-MASS, ValueError, r"metric\[0, 0\] is -2"),
        (np.where(MASS == 1, np.inf, MASS), ValueError, "not finite"),
        (np.tril(MASS), ValueError, "must be symmetric"),
        (aslinearoperator(np.tril(MASS)), ValueError, "must be symmetric"),
        (aslinearoperator(-MASS), ValueError, "must be positive definite"),
        (lambda v: v, TypeError, "not a function"),
        ("L2", TypeError, "metric must be real numbers"),
    ],
)
def test_what_is_no_inner_product_is_refused(given, error, message):
    with pytest.raises(error, match=message):
        metric_of(given)
