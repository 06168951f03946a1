import numpy as np
import pytest
from nl_support import HS71_DUALS, HS71_OPTIMUM
from scipy.optimize import Bounds, LinearConstraint, rosen, rosen_der, rosen_hess
from scipy.sparse import coo_array

from largepen.interfaces.cyipopt import minimize_ipopt


def cost(x, weight, *, shift):
    return x[0] * x[3] * x[:3].sum() + weight * x[2] + shift


def cost_and_gradient(x, weight, *, shift):
    ends, total = x[0] * x[3], x[:3].sum()
    return cost(x, weight, shift=shift), [x[3] * total + ends, ends, ends + weight, x[0] * total]


def cost_hessian(x, weight, *, shift):
    """Only its lower triangle."""
    values = [2 * x[3], x[3], x[3], 2 * x[0] + x[1] + x[2], x[0], x[0]]
    return coo_array((values, ([0, 1, 2, 3, 3, 3], [0, 0, 0, 0, 1, 2])), shape=(4, 4))


def hs71(exact):
    product = {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)}
    sphere = {"type": "eq", "fun": lambda x, size: x @ x - size, "kwargs": {"size": 40}}
    model = {"fun": cost, "x0": [1.0, 5.0, 5.0, 1.0], "args": 1.0, "kwargs": {"shift": 0.0}}
    if exact:
        product["jac"] = lambda x, least: coo_array([x.prod() / x])
        product["hess"] = lambda x, y, _: coo_array(y * x.prod() / np.outer(x, x) * (1 - np.eye(4)))
        sphere |= {"fun": lambda x, size: (x @ x - size, 2 * x), "jac": True}
        sphere["hess"] = lambda x, y, size: coo_array(2 * y * np.eye(4))
        model |= {"fun": cost_and_gradient, "jac": True, "hess": cost_hessian}
    return model | {"bounds": [(1, 5)] * 4, "constraints": [product, sphere]}


@pytest.mark.parametrize("exact", [False, True])
def test_hs71(exact):
    answer = minimize_ipopt(**hs71(exact), options={b"mu_strategy": b"adaptive"})
    assert answer.success and answer.status == 0 and answer.fun == pytest.approx(HS71_OPTIMUM)
    assert -answer.info["mult_g"] == pytest.approx(HS71_DUALS, abs=1e-5)
    result = answer.info["result"]
    assert "mu_strategy" in result.notes[-1]
    assert not exact or (result.evaluations.hessian and answer.nit <= 12)


def test_cyipopt_agrees():
    theirs = pytest.importorskip("cyipopt").minimize_ipopt
    plain = {"fun": lambda x, weight, shift: cost_and_gradient(x, weight, shift=shift)}
    plain["hess"] = lambda x, weight, shift: cost_hessian(x, weight, shift=shift)
    model = hs71(True) | plain | {"args": (1.0, 0.0), "kwargs": None}  # it cannot memoise those
    model["constraints"][1] |= {"args": (40,), "kwargs": {}}
    expected = theirs(**model)
    answer = minimize_ipopt(**model, tol=1e-8)
    assert answer.keys() == expected.keys() and isinstance(answer.message, type(expected.message))
    for key in expected.info.keys() - {"status_msg"}:
        assert answer.info[key] == pytest.approx(expected.info[key], abs=1e-5), key


def test_scipys_classes_options_and_callback(capsys):
    steps = []
    keywords = {"jac": rosen_der, "hess": rosen_hess, "constraints": LinearConstraint([1, 1], 0, 1)}
    options = {"maxiter": 2, "disp": 5}
    answer = minimize_ipopt(rosen, [0, 0], **keywords, callback=steps.append, options=options)
    assert (answer.status, answer.nit, len(steps)) == (-1, 2, 2) and not answer.success
    assert "violation" in capsys.readouterr().out and options == {"maxiter": 2, "disp": 5}
    for bounds in (Bounds(0, 0.5), (0, 0.5), [(None, 0.5), (0, None)]):
        answer = minimize_ipopt(rosen, [0, 0], bounds=bounds, method="SLSQP")
        assert answer.x == pytest.approx([0.5, 0.25], abs=1e-5)


def test_a_negative_scaling_factor_maximises():
    options = {"obj_scaling_factor": -1.0}
    answer = minimize_ipopt(lambda x: 3 - x @ x, [1.0], jac=lambda x: [-2 * x[0]], options=options)
    assert answer.fun == pytest.approx(3)


def test_a_bad_constraint_is_named():
    with pytest.raises(ValueError, match=r"constraints\[0\]"):
        minimize_ipopt(rosen, [0, 0], constraints={"type": "less", "fun": rosen})
