import numpy as np
import pytest
from support import assert_solved

import largepen

jax = pytest.importorskip("jax")
jnp = jax.numpy


def test_products_are_exact_in_double_precision_and_the_setting_is_kept():
    before, traces = jax.config.jax_enable_x64, []
    x, v = np.array([0.1, 0.7]), np.array([0.3, -1.1])

    def objective(x):
        traces.append(1)
        return jnp.sum(jnp.exp(x))

    problem = largepen.from_jax(objective, x, constraints=lambda x: [x[0] * x[1], x**2])
    y, jacobian = np.array([2.0, 3.0, 5.0]), np.vstack([x[::-1], np.diag(2 * x)])
    for found, expected in [
        (problem.objective(x), np.exp(x).sum()),
        (problem.gradient(x), np.exp(x)),
        (problem.jacobian(x) @ v, jacobian @ v),
        (problem.jacobian(x).T @ y, jacobian.T @ y),
        (problem.hessian(x, y) @ v, (np.exp(x) + 2 * y[1:]) * v + y[0] * v[::-1]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-14)
    count = len(traces)
    problem.gradient(v), problem.hessian(v, y) @ x
    assert len(traces) == count
    assert jax.config.jax_enable_x64 == before


@pytest.mark.parametrize(
    ("objective", "description", "expected"),
    [
        (jnp.sum, {"constraints": lambda x: x @ x, "c_upper": 200}, -1),
        (lambda x: jnp.sum((x - 3) ** 2), {"upper": 2}, 2),
        (None, {"constraints": lambda x: x**3 - 8}, 2),
    ],
)
def test_problems_are_solved(objective, description, expected):
    problem = largepen.from_jax(objective, np.ones(200), **description)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


def test_a_vector_objective_is_refused():
    with pytest.raises(ValueError, match=r"objective\(x\) must return a scalar"):
        largepen.solve(largepen.from_jax(lambda x: x, [1, 2]))


def test_element_and_group_types_get_their_derivatives():
    x = np.array([0.3, 0.6, 0.9])
    model = largepen.ElementModel(x)
    groups, pairs = model.add_objective(2), [[0, 1], [1, 2]]
    wave = largepen.element_from_jax(lambda a, b, p: jnp.sin(p * a) * b)
    gap = largepen.element_from_jax(lambda d: d**3, internal=[[1, -1]])
    model.add_terms(groups, model.add_elements(wave, pairs, parameters=[[2.0, 3.0]]))
    model.add_terms(groups, model.add_elements(gap, pairs))
    model.set_function(groups, largepen.group_from_jax(lambda t, q: jnp.exp(q * t)), [0.5])
    problem = model.build()
    sums = np.sin([2, 3] * x[:2]) * x[1:] - np.diff(x) ** 3
    assert problem.objective(x) == pytest.approx(np.exp(sums / 2).sum(), rel=1e-14)
    report = largepen.check_derivatives(problem)
    assert report.ok and len(report.checks) == 3, report
