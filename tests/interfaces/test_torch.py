import numpy as np
import pytest
from support import assert_solved

import largepen

torch = pytest.importorskip("torch")


class NumpyExp(torch.autograd.Function):
    """Autograd takes its second derivative for zero, and says nothing."""

    @staticmethod
    def forward(context, x):
        context.value = np.exp(x.detach().numpy())
        return torch.as_tensor(context.value)

    @staticmethod
    def backward(context, gradient):
        return torch.as_tensor(gradient.detach().numpy() * context.value)


def test_products_are_exact_in_double_precision_and_share_one_forward_pass():
    x, v, calls = np.array([0.1, 0.7]), np.array([0.3, -1.1]), []
    problem = largepen.from_torch(
        lambda x: calls.append(x.dtype) or x.exp().sum(),
        torch.ones(2),
        constraints=lambda x: [x[0] * x[1], x**2],
    )
    y, jacobian = np.array([2.0, 3.0, 5.0]), np.vstack([x[::-1], np.diag(2 * x)])
    calls.clear()
    with torch.no_grad():
        for found, expected in [
            (problem.objective(x), np.exp(x).sum()),
            (problem.gradient(x), np.exp(x)),
            (problem.jacobian(x) @ v, jacobian @ v),
            (problem.jacobian(x).T @ y, jacobian.T @ y),
            (problem.hessian(x, y) @ v, (np.exp(x) + 2 * y[1:]) * v + y[0] * v[::-1]),
            (problem.hessian(x, 0 * y) @ v, np.exp(x) * v),
        ]:
            np.testing.assert_allclose(found, expected, rtol=1e-14)
    assert calls == [torch.float64] and torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("objective", "description", "expected"),
    [
        (torch.sum, {"constraints": lambda x: (x * x).sum(), "c_upper": 200}, -1),
        (lambda x: ((x.T - 3) ** 2).sum(), {"upper": torch.full((10, 20), 2.0)}, 2),
        (None, {"constraints": lambda x: x**3 - 8}, 2),
        (torch.sum, {"constraints": lambda x: 2 * x, "c_lower": 1}, 0.5),
    ],
)
def test_problems_are_solved_in_the_shape_of_the_start(objective, description, expected):
    problem = largepen.from_torch(objective, torch.ones(10, 20), **description)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert "hessian" in problem.provided
    np.testing.assert_allclose(problem.unpack(result.x), np.full((10, 20), expected), atol=1e-4)


def test_the_parameters_of_a_module():
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(2, eps=1e-12), torch.nn.Linear(2, 1)).eval()
    model[0].requires_grad_(False)
    before = model[1].weight.clone()
    inputs = torch.tensor([[1, 0], [-1, 0], [0, 1], [0, -1]], dtype=torch.float64)
    problem = largepen.from_torch(
        lambda net: ((net(inputs)[:, 0] - 3 * inputs[:, 0] - 4 * inputs[:, 1] - 7) ** 2).sum(),
        model,
        constraints=lambda net: model[1].weight.square().sum(),  # the module itself will do too
        c_upper=1,
    )
    result = largepen.solve(problem)
    assert problem.n == 3 and torch.equal(model[1].weight, before)
    assert problem.unpack(result.x) is model and model[1].weight.dtype == torch.float32
    assert [*model[1].weight[0].tolist(), model[1].bias.item()] == pytest.approx(
        [0.6, 0.8, 7], 1e-5
    )


@pytest.mark.parametrize("where", ["objective", "constraints"])
def test_second_derivatives_that_are_silently_zero_are_not_used(where):
    exp = {"objective": torch.exp, "constraints": torch.exp, where: NumpyExp.apply}
    problem = largepen.from_torch(
        lambda x: exp["objective"](-x).sum(),
        [0.1, 0.7],
        constraints=lambda x: exp["constraints"](x).sum() - 6,
    )
    result = largepen.solve(problem)
    assert "hessian" not in problem.provided and "second derivatives" in result.notes[0]
    np.testing.assert_allclose(result.x, np.log(3), atol=1e-5)


def test_data_may_change_between_solves():
    target = torch.ones(2, dtype=torch.float64)
    problem = largepen.from_torch(lambda x: ((x - target) ** 2).sum(), [0, 0])
    first = largepen.solve(problem)
    target += 1
    assert largepen.solve(problem, warm_start=first).x == pytest.approx([2, 2])


@pytest.mark.parametrize(
    ("objective", "x0", "error", "text"),
    [
        (lambda x: x, [1, 2], ValueError, "must return a scalar"),
        (lambda x: x.sum().item(), [1, 2], TypeError, "must return tensors, not float"),
        (lambda x: x.detach().sum(), [1, 2], ValueError, "does not depend on x"),
        (3, [1, 2], TypeError, "must be a function"),
        (torch.sum, torch.nn.ReLU(), ValueError, "no parameter"),
    ],
)
def test_bad_input_is_refused(objective, x0, error, text):
    with pytest.raises(error, match=text):
        largepen.from_torch(objective, x0)


@pytest.mark.parametrize("hessian", [True, False])
def test_the_derivative_of_a_solution(hessian):
    solution = largepen.torch_solution(
        lambda x, point, total: ((x - point.exp()) ** 2).sum(),
        torch.ones(3),
        constraints=lambda x, point, total: (x**2).sum() - total,
        lower=[0, 0, 0.5],
        hessian=hessian,
        options={"tol": 1e-10},
    )
    point = torch.tensor([1.0, 0.5, -3.0], dtype=torch.float64, requires_grad=True)
    total = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(solution, (point, total), eps=1e-4, atol=1e-5, rtol=1e-4)
    with pytest.raises(RuntimeError, match="infeasible"):
        solution(point, -1)


def test_backward_through_a_solve_fits_a_stiffness():
    def energy(x, stiffness, load):
        return (
            stiffness * torch.nn.functional.pad(x, (1, 1)).diff().square().sum() / 2
            + load * x.sum()
        )

    shape = largepen.torch_solution(energy, torch.zeros(9), lower=-4.2)
    seen = shape(torch.tensor(3.0), 1.5)
    assert seen.dtype == torch.float32 and seen.min() == pytest.approx(-4.2, abs=1e-5)
    log_stiffness = torch.tensor(np.log(6.0), requires_grad=True)
    for _ in range(20):
        (shape(log_stiffness.exp(), 1.5) - seen).square().mean().backward()
        log_stiffness.data -= 0.2 * log_stiffness.grad
        log_stiffness.grad = None
    assert log_stiffness.exp().item() == pytest.approx(3, rel=1e-2)
