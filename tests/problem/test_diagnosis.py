import itertools

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import aslinearoperator
from support import laplacian

import largepen
from largepen import Problem, diagnose


def linear(matrix, form=scipy.sparse.csr_array, **more):
    matrix = scipy.sparse.csr_array(matrix, dtype=float)
    jacobian = form and (lambda x: form(matrix))
    x0 = np.ones(matrix.shape[1])
    return Problem(None, x0, constraints=lambda x: matrix @ x, jacobian=jacobian, **more)


def with_a_combination(matrix, *rows):
    """The last row is replaced by a combination of those."""
    matrix = scipy.sparse.csr_array(matrix)
    combined = sum(weight * matrix[[i]] for weight, i in zip((3, -0.01, 1), rows, strict=False))
    return scipy.sparse.vstack([matrix[:-1], combined], format="csr")


def rows(*numbers):
    return [f"c[{i}]" for i in numbers]


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_array, lambda a: a.toarray(), aslinearoperator, None]
)
def test_a_square_model_with_one_specification_in_the_wrong_place(form):
    matrix = [[1, 1, 0, 0, 0, 1], [1, -1, 0, 0, 0, 0], [2, 1, 0, 0, 0, 0], [0, 1, 1, 1, 0, 0]]
    matrix += [[1, 0, 0, 0, 1, 0], [0, 0, 1, 0, 0, 0]]
    problem = linear(
        matrix,
        form,
        lower=[None] * 5 + [1],
        upper=[None] * 5 + [1],
        c_lower=0,
        c_upper=[0] * 5 + [1],
        variable_names="flow recycle heat area level feed".split(),  # noqa: SIM905
        constraint_names="mixer splitter target duty weir limit".split(),  # noqa: SIM905
    )
    report = diagnose(problem)
    assert (report.degrees_of_freedom, report.fixed_variables, report.inequalities) == (0, 1, 1)
    assert report.overdetermined_rows == ["mixer", "splitter", "target"]
    assert report.overdetermined_variables == ["flow", "recycle"]
    assert report.underdetermined_rows == ["duty"]
    assert report.underdetermined_variables == ["heat", "area"]
    assert report.dependent_rows == [["mixer", "splitter", "target"]]
    assert "2 variables: heat, area" in str(report) and not report.notes


@pytest.mark.parametrize("seed", range(12))
def test_the_parts_agree_with_their_definitions(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(5, 14, 2)
    matrix = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.2)
    matrix[0] = matrix[1] + seed % 2 * matrix[2]
    report = diagnose(linear(matrix))

    def spare(rank, axis):
        """Those whose removal leaves the rank as it is."""
        sizes = range(matrix.shape[axis])
        return [k for k in sizes if rank(np.delete(matrix, k, axis)) == rank(matrix)]

    def structural(a):
        return structural_rank(scipy.sparse.csr_array(a))

    assert report.overdetermined_rows == rows(*spare(structural, 0))
    assert report.underdetermined_variables == [f"x[{j}]" for j in spare(structural, 1)]
    dependent = set(itertools.chain(*report.dependent_rows))
    assert dependent == set(rows(*spare(np.linalg.matrix_rank, 0)))


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_dependent_rows_are_found_whatever_the_scaling(form):
    rng = np.random.default_rng(0)
    blocks = [with_a_combination(laplacian(15, 2), 5, 77, 140), with_a_combination(np.eye(3), 0)]
    left, right = (scipy.sparse.diags_array(10 ** rng.uniform(-k, k, 228)) for k in (8, 2))
    report = diagnose(linear(left @ scipy.sparse.block_diag(blocks) @ right, form))
    assert report.dependent_rows == [rows(5, 77, 140, 224), rows(225, 227)]


def test_a_hundred_thousand_rows_in_any_order():
    n, rng = 100_000, np.random.default_rng(0)
    order = rng.permutation(n)
    matrix = with_a_combination(laplacian(n, 1), 5, 77)[order][:, rng.permutation(n)]
    report = diagnose(linear(matrix))
    assert report.dependent_rows == [rows(*np.flatnonzero(np.isin(order, [5, 77, n - 1])))]
    assert len(str(report)) < 1000


def test_ill_conditioning_is_not_dependence():
    unstable = scipy.sparse.diags_array([1.0, -2.0], offsets=[0, -1], shape=(200, 200))
    for matrix in (unstable, laplacian(10_000, 1), [[1, 1], [1, 1 + 1e-8]]):
        assert not diagnose(linear(matrix)).dependent_rows


def test_a_gradient_that_vanishes_only_at_the_start():
    problem = Problem(None, [0, 0], constraints=lambda x: [x[0] * x[1] - 1, x[0] - x[1]])
    report = diagnose(problem)
    assert report.dependent_rows == [rows(0)] and "not at one nearby" in report.notes[0]
    assert not report.overdetermined_rows and not diagnose(problem, [1, 1]).dependent_rows


def test_the_worst_scaled_come_first():
    report = diagnose(linear(np.diag([1, 1e5, 3, 1e-9, 50]), c_lower=[0, 0, 0, None, 0]))
    assert list(report.worst_rows) == ["c[3]", "c[1]"]
    assert list(report.worst_rows.values()) == pytest.approx([1e-9, 1e5], rel=1e-12, abs=0)
    assert list(report.worst_variables) == ["x[3]", "x[1]"] and "x[3] (1e-09)" in str(report)
    unconstrained = diagnose(Problem(lambda x: x[0] + 1e7 * x[1], [0, 0]))
    assert list(unconstrained.worst_variables) == ["x[1]"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the constructor counts the rows
def test_an_undefined_model_is_examined_nearby_if_that_helps():
    report = diagnose(Problem(None, [0.0, 1.0], constraints=lambda x: np.log(x[[0, 0]])))
    assert report.dependent_rows == [rows(0, 1)] and "c[0], c[1]" in report.notes[0]
    report = diagnose(Problem(None, [0.0, 1.0], constraints=lambda x: np.log(x - [0, 99])))
    assert report.degrees_of_freedom == 0 and "nothing else is examined" in report.notes[0]


def test_a_large_dense_operator_is_not_read():
    n = 10_000
    problem = Problem(
        None,
        np.ones(n),
        constraints=np.cumsum,
        jacobian_product=lambda x, v: np.cumsum(v),
        jacobian_transpose_product=lambda x, w: np.cumsum(w[::-1])[::-1],
    )
    assert "dense operator" in diagnose(problem).notes[0]


@pytest.mark.parametrize("name", largepen.gallery.names())
def test_the_gallery_is_sound(name):
    report = diagnose(largepen.gallery.load(name))
    assert report.degrees_of_freedom >= 0 and not report.overdetermined_rows


def test_bad_input():
    with pytest.raises(TypeError, match="must be a largepen"):
        diagnose("model.nl")
    for x, complaint in (([1], "x"), ([1, np.nan], r"x\[1\] is not finite")):
        with pytest.raises(ValueError, match=complaint):
            diagnose(linear(np.eye(2)), x)
