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


def numpy_exp(first_only):
    """exp with a reverse rule alone, which can itself be differentiated or not."""

    def on_host(x):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(np.exp, like, x, vmap_method="sequential")

    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (exp(x), x), lambda x, g: (g * (on_host if first_only else exp)(x),))
    return exp


@pytest.mark.parametrize("first_only", [False, True])
def test_functions_with_reverse_derivatives_only(first_only):
    exp, x, v = numpy_exp(first_only), np.array([0.1, 0.7]), np.array([0.3, -1.1])
    problem = largepen.from_jax(lambda x: -x.sum(), x, constraints=lambda x: exp(x).sum() - 6)
    assert ("hessian" in problem.provided) != first_only
    np.testing.assert_allclose(problem.jacobian(x) @ v, [np.exp(x) @ v], rtol=1e-6)
    np.testing.assert_allclose(problem.hessian(x, [2.0]) @ v, 2 * np.exp(x) * v, rtol=1e-6)
    np.testing.assert_allclose(largepen.solve(problem).x, np.log(3), atol=1e-5)


def test_a_rate_is_fitted_through_odeint():
    from jax.experimental.ode import odeint

    times = np.linspace(0, 1, 4)

    def decay(x):
        return odeint(lambda y, t, rate: -rate * y, x[0], times, x[1])

    problem = largepen.from_jax(
        lambda x: jnp.sum((decay(x) - 2 * np.exp(-times / 2)) ** 2), [1.0, 1.0]
    )
    result = largepen.solve(problem)
    assert_solved(problem, result)
    np.testing.assert_allclose(result.x, [2, 0.5], atol=1e-4)


def projection(exp=jnp.exp, **settings):
    """The nearest x to a point with a given sum, above zero: x = max(point - shift, 0)."""
    return largepen.jax_solution(
        lambda x, p: jnp.sum((x - exp(p["log_point"])) ** 2),
        np.ones(3),
        constraints=lambda x, p: x.sum() - p["sum"],
        lower=0,
        **settings,
    )


@pytest.mark.parametrize("first_only", [False, True])
def test_the_derivative_of_a_solution(first_only):
    solution = projection(numpy_exp(first_only))
    p = {"log_point": np.log([3.0, 2.0, 0.1]), "sum": 3}
    np.testing.assert_allclose(solution(p), [2, 1, 0], atol=1e-5)
    found = jax.jacrev(solution)(p | {"sum": 3.0})
    np.testing.assert_allclose(found["sum"], [0.5, 0.5, 0], atol=1e-5)
    np.testing.assert_allclose(found["log_point"], [[1.5, -1, 0], [-1.5, 1, 0], [0] * 3], atol=1e-5)


def test_a_gradient_through_solves_fits_a_stiffness_under_jit_and_vmap():
    shape = largepen.jax_solution(
        lambda x, p: p[0] * jnp.sum(jnp.diff(x, prepend=0, append=0) ** 2) / 2 + p[1] * x.sum(),
        np.zeros(9),
        lower=-4.2,
    )
    loads = np.array([1.0, 1.5])
    seen = np.array([shape(np.array([3.0, load])) for load in loads])
    assert seen.min() == pytest.approx(-4.2, abs=1e-5)

    def misfit(log_stiffness):
        shapes = jax.vmap(lambda load: shape(jnp.array([jnp.exp(log_stiffness), load])))(loads)
        return jnp.mean((shapes - seen) ** 2)

    slope, guess = jax.jit(jax.grad(misfit)), np.log(6.0)
    for _ in range(15):
        guess -= 0.1 * slope(guess)
    assert np.exp(guess) == pytest.approx(3, rel=1e-2)


def test_a_failed_solve_is_not_differentiated():
    with pytest.raises(RuntimeError, match="infeasible"):
        projection()({"log_point": np.zeros(3), "sum": -1.0})


def test_a_dense_hessian_is_sketched_from_batches_of_products():
    factor = np.random.default_rng(0).normal(size=(60, 150)) * np.logspace(0, 3, 60)[:, None]
    problem = largepen.from_jax(lambda x: jnp.sum((factor @ x - 1) ** 2) + x @ x, np.zeros(150))
    result = largepen.solve(problem, method="bcl")
    assert_solved(problem, result)
    assert any("products showed" in note for note in result.notes)
