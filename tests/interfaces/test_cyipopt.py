from types import SimpleNamespace

import numpy as np
import pytest

import largepen
from largepen.interfaces import cyipopt

# Hock and Schittkowski's problem 71.
X0, ANSWER = [1, 5, 5, 1], [1, 4.7429996, 3.8211500, 1.3794083]
BOUNDS = {"lb": [1] * 4, "ub": [5] * 4, "cl": [25, 40], "cu": [2e19, 40]}


class Dense:
    sign = 1

    def objective(self, x):
        return self.sign * (x[0] * x[3] * x[:3].sum() + x[2])

    def gradient(self, x):
        a, b, c, d = x
        return self.sign * np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])

    def constraints(self, x):
        return x.prod(), x @ x

    def jacobian(self, x):
        return np.concatenate([x.prod() / x, 2 * x])

    def hessian(self, x, lagrange, obj_factor):
        a, b, c, d = x
        own = np.array([2 * d, d, 0, d, 0, 0, 2 * a + b + c, a, a, 0])
        rows = lagrange[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)) + 2 * lagrange[1] * np.eye(
            4
        )
        return self.sign * obj_factor * own + rows[np.tril_indices(4)]


class Scrambled(Dense):
    """The Jacobian backwards; the Hessian's upper triangle, with each entry in two halves."""

    def jacobianstructure(self):
        return np.divmod(np.arange(7, -1, -1), 4)

    def jacobian(self, x):
        return super().jacobian(x)[::-1]

    def hessianstructure(self):
        return np.tile(np.tril_indices(4)[::-1], 2)

    def hessian(self, x, lagrange, obj_factor):
        return np.tile(super().hessian(x, lagrange, obj_factor) / 2, 2)


class WithoutHessian(Dense):
    hessian = None


@pytest.mark.parametrize("model", [Dense, Scrambled, WithoutHessian])
def test_an_object_becomes_a_problem(model):
    problem = largepen.from_cyipopt(model(), X0, **BOUNDS)
    assert largepen.check_derivatives(problem)
    np.testing.assert_allclose(largepen.solve(problem).x, ANSWER, atol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_stand_in_answers_as_cyipopt_does(sign):
    answers, model = [], Dense()
    model.sign = sign
    for module in (pytest.importorskip("cyipopt"), cyipopt):
        nlp = module.Problem(n=4, m=2, problem_obj=model, **BOUNDS)
        for option in [("print_level", 0), ("sb", "yes"), (b"mu_strategy", b"adaptive")]:
            nlp.add_option(*option)
        nlp.add_option("obj_scaling_factor", float(sign))
        answers.append(nlp.solve(np.array(X0, float))[1])
    theirs, ours = answers
    assert ours["status_msg"] == theirs.pop("status_msg")
    for key in theirs:
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-4, err_msg=key)
    assert "ignored Ipopt's options sb, mu_strategy" in ours["result"].notes


def test_the_stand_in_can_be_subclassed_and_takes_options():
    class Model(Dense, cyipopt.Problem):
        pass

    nlp = Model(4, 2, **BOUNDS)
    nlp.add_option("linear_solver", "mumps")
    nlp.add_option("hessian_approximation", "limited-memory")
    nlp.add_option("obj_scaling_factor", 2.0)
    x, info = nlp.solve(X0)
    np.testing.assert_allclose(x, ANSWER, atol=1e-5)
    assert (info["status"], info["result"].evaluations.hessian) == (0, 0)
    nlp.add_option("max_iter", 1)
    assert nlp.solve(X0)[1]["status"] == -1


def test_intermediate_sees_each_step_and_may_stop():
    seen, model = [], Dense()

    def intermediate(mode, count, value, primal, dual, mu, norm, shift, alpha_du, alpha_pr, trials):
        seen.append(count)
        return None if count < 2 else False

    model.intermediate = intermediate
    assert largepen.solve(largepen.from_cyipopt(model, X0, **BOUNDS)).status == "interrupted"
    assert seen == [0, 1, 2]


def test_an_evaluation_error_shortens_the_step_and_other_errors_pass():
    rejected = []

    def objective(x):
        if x[0] <= 0:
            rejected.append(x)
            raise cyipopt.CyIpoptEvaluationError
        return x[0] - np.log(x[0])

    model = SimpleNamespace(objective=objective, gradient=lambda x: 1 - 1 / x)
    x, _ = cyipopt.Problem(1, 0, model).solve([30.0])
    assert rejected and x == pytest.approx([1], abs=1e-5)
    model.objective = lambda x: 1 / 0
    with pytest.raises(ZeroDivisionError):
        cyipopt.Problem(1, 0, model).solve([30.0])


@pytest.mark.parametrize(
    ("name", "method", "complaint"),
    [
        ("objective", None, "no method objective"),
        ("jacobianstructure", lambda: ([1, 2], [0, 0]), "holds 2, outside 0 to 1"),
        ("hessianstructure", lambda: ([0], [0, 1]), "equal length"),
        ("hessian", lambda x, y, factor: np.eye(4), "hessian has 16 entries, but must have 10"),
    ],
)
def test_mistakes_are_named(name, method, complaint):
    model = Dense()
    setattr(model, name, method)
    with pytest.raises((TypeError, ValueError), match=complaint):
        largepen.solve(largepen.from_cyipopt(model, X0, **BOUNDS))


def test_constraints_are_not_dropped_for_want_of_bounds():
    with pytest.raises(ValueError, match="give cl or cu"):
        largepen.from_cyipopt(Dense(), X0)


def test_the_status_messages_are_cyipopts():
    pytest.importorskip("cyipopt")
    theirs = pytest.importorskip("ipopt_wrapper").STATUS_MESSAGES
    assert theirs.items() <= cyipopt.STATUS_MESSAGES.items()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_current_iterate_and_violations_are_cyipopts(sign):
    def first_and_last(module):
        seen, model = [], Dense()
        model.sign = sign
        model.intermediate = lambda *_: seen.append(
            nlp.get_current_iterate() | nlp.get_current_violations()
        )
        nlp = module.Problem(4, 2, model, **BOUNDS)
        for option in [("print_level", 0), ("sb", "yes"), ("obj_scaling_factor", float(sign))]:
            nlp.add_option(*option)
        nlp.solve(np.full(4, 2.0))
        with pytest.raises(RuntimeError, match="only be called during"):
            nlp.get_current_iterate()
        return seen[0], seen[-1]

    (first, last), theirs = map(first_and_last, (cyipopt, pytest.importorskip("cyipopt")))
    assert last.keys() == theirs[1].keys()
    for key, value in theirs[1].items():
        np.testing.assert_allclose(last[key], value, atol=1e-4, err_msg=key)
    np.testing.assert_allclose(first["g_violation"], theirs[0]["g_violation"], atol=1e-4)
    model = Dense()
    slope = sign * model.gradient(first["x"]) + first["mult_x_U"] - first["mult_x_L"]
    slope += first["mult_g"] @ model.jacobian(first["x"]).reshape(2, 4)
    np.testing.assert_allclose(first["grad_lag_x"], slope, atol=1e-9)
