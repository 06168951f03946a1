"""The adapter on pyadjoint's own floats and arrays. test_fenicsx.py has finite elements."""

import itertools

import numpy as np
import pytest

import largepen

pyadjoint = pytest.importorskip("pyadjoint")
ndarray = pytest.importorskip("numpy_adjoint").array.ndarray
AdjFloat, Control = pyadjoint.AdjFloat, pyadjoint.Control


@pytest.fixture(autouse=True)
def tape():
    with pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        pyadjoint.continue_annotation()
        yield tape
        pyadjoint.pause_annotation()


def bowl(sign=1.0, **callbacks):
    """Least at (2, 1)."""
    a, b = AdjFloat(0.5), AdjFloat(0.25)
    value = sign * ((a - 2) * (a - 2) + (b - 1) * (b - 1) + 3)
    return pyadjoint.ReducedFunctional(value, [Control(a), Control(b)], **callbacks)


class Disc(pyadjoint.InequalityConstraint):
    def function(self, m):
        return [1.25 - m @ m]

    def jacobian(self, m):
        return [-2 * m]


class Line(pyadjoint.EqualityConstraint):
    def function(self, m):
        return m[0] - 0.5

    def jacobian(self, m):
        return [[AdjFloat(1), AdjFloat(0)]]


def test_several_controls_with_bounds_and_no_point_replayed_twice(tape):
    points = []
    functional = bowl(eval_cb_pre=lambda values: points.append(tuple(map(float, values))))
    blocks = len(tape.get_blocks())
    problem = largepen.from_pyadjoint(functional, lower=0, upper=[AdjFloat(1.5), None])
    assert problem.hessian([1, 1]) @ [1, 3] == pytest.approx([2, 6], abs=1e-14)
    points.clear()
    result = largepen.solve(problem)
    found = problem.unpack(result.x)
    assert len(tape.get_blocks()) == blocks
    assert result.success and found == pytest.approx([1.5, 1], abs=1e-5)
    assert all(type(each) is AdjFloat for each in found)
    assert all(one != other for one, other in itertools.pairwise(points))


@pytest.mark.parametrize(
    ("constraints", "expected"), [(Disc(), [1, 0.5]), ([Disc(), Line()], [0.5, 1])]
)
def test_constraints(constraints, expected):
    problem = largepen.from_pyadjoint(bowl(), constraints=constraints)
    assert "hessian" not in problem.provided
    assert largepen.solve(problem).x == pytest.approx(expected, abs=1e-3)


def test_an_array_control_has_no_hessian_and_keeps_its_shape():
    u = pyadjoint.create_overloaded_object(np.zeros((2, 2)))
    value = sum((u[i, j] - i - 2 * j) ** 2 for i in range(2) for j in range(2))
    functional = pyadjoint.ReducedFunctional(value, Control(u))
    problem = largepen.from_pyadjoint(functional, upper=np.array([[9, 9], [9, 2.5]]))
    found = problem.unpack(largepen.solve(problem).x)
    assert "hessian" not in problem.provided and type(found) is ndarray
    np.testing.assert_allclose(found.tolist(), [[0, 2], [1, 2.5]], atol=1e-5)


class Field(pyadjoint.OverloadedType):
    """A function as a finite-element library would overload it. Its Riesz map is a matrix M."""

    def __init__(self, values):
        super().__init__()
        self.values = np.array(values, float)

    @classmethod
    def _ad_init_object(cls, other):
        return cls(getattr(other, "values", other))

    def _ad_copy(self):
        return Field(self.values)

    _ad_create_checkpoint = _ad_copy

    def _ad_restore_at_checkpoint(self, checkpoint):
        return checkpoint

    def _ad_init_zero(self, dual=False):
        return Field(0 * self.values)

    def _ad_convert_riesz(self, value, riesz_map=None):
        return value if riesz_map is None else Field(np.linalg.solve(riesz_map, value.values))

    @staticmethod
    def _ad_to_list(field):
        return field.values.tolist()

    @staticmethod
    def _ad_assign_numpy(field, source, offset):
        field.values[:] = source[offset : offset + len(field.values)]
        return field, offset + len(field.values)


class Misfit(pyadjoint.Block):
    """``|u - (2, 1)|^2``, with a Hessian action that may refuse."""

    def __init__(self, field, refuses):
        super().__init__()
        self.add_dependency(field)
        self.refuses = refuses

    def recompute_component(self, inputs, block_variable, idx, prepared):
        return np.sum((inputs[0].values - [2, 1]) ** 2)

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return 2 * float(adj_inputs[0]) * (inputs[0].values - [2, 1])

    def evaluate_tlm_component(self, inputs, tlm_inputs, block_variable, idx, prepared=None):
        return 2 * tlm_inputs[0].values @ (inputs[0].values - [2, 1])

    def evaluate_hessian_component(self, inputs, hessian_inputs, adj_inputs, variable, *rest):
        if self.refuses:
            raise NotImplementedError
        return 2 * variable.tlm_value.values


def misfit(tape, riesz_map=None, refuses=False, more=()):
    field, value = Field([0, 0]), AdjFloat(5.0)
    block = Misfit(field, refuses)
    tape.add_block(block)
    block.add_output(value.create_block_variable())
    control = Control(field, riesz_map=riesz_map)
    return pyadjoint.ReducedFunctional(value, [control, *more] if more else control)


def test_the_riesz_map_is_the_metric(tape):
    mass, v = np.array([[2.0, 0.01], [0.01, 1e-3]]), np.array([1.0, 2.0, 3.0])
    metric = largepen.from_pyadjoint(misfit(tape, mass, more=[Control(AdjFloat(1))])).metric
    assert metric @ v == pytest.approx([*mass @ v[:2], 3])
    assert metric.solve(metric @ v) == pytest.approx(v)
    assert largepen.from_pyadjoint(misfit(tape)).metric is None
    assert largepen.from_pyadjoint(misfit(tape, mass), metric=None).metric is None
    problem = largepen.from_pyadjoint(misfit(tape, mass), upper=Field([1, 9]))
    assert problem.unpack(largepen.solve(problem).x).values == pytest.approx([1, 1], abs=1e-5)


class DiscByActions(pyadjoint.InequalityConstraint):
    def function(self, m):
        return Field([1.25 - m[0].values @ m[0].values])

    def output_workspace(self):
        return Field([0])

    def jacobian_action(self, m, dm, result):
        result.values[:] = -2 * m[0].values @ dm.values

    def jacobian_adjoint_action(self, m, dp, result):
        result.values[:] = -2 * m[0].values * dp.values

    def hessian_action(self, m, dm, dp, result):
        result.values[:] = -2 * dm.values * dp.values


@pytest.mark.parametrize("refuses", [False, True])
def test_a_constraint_given_by_its_actions(tape, refuses):
    problem = largepen.from_pyadjoint(misfit(tape, refuses=refuses), constraints=DiscByActions())
    assert "hessian" in problem.provided
    assert problem.hessian([1, 1], [-3]) @ [1, 2] == pytest.approx([8, 16], rel=1e-6)
    assert problem.jacobian([1, 3]) @ [1, 2] == pytest.approx([-14])
    assert largepen.solve(problem).x == pytest.approx([1, 0.5], abs=1e-5)


def test_others_may_use_the_same_tape():
    a = AdjFloat(1.0)
    control, square = Control(a), a * a
    functional, row = (pyadjoint.ReducedFunctional(v, control) for v in (square * square, square))

    class AtLeastFour(pyadjoint.InequalityConstraint):
        def function(self, m):
            return [row(m[0]) - 4]

        def jacobian(self, m):
            return [[row.derivative()]]

        def output_workspace(self):
            return np.zeros(1)

        def hessian_action(self, m, dm, dp, result):
            row.derivative()

    problem = largepen.from_pyadjoint(functional, lower=0, constraints=AtLeastFour())
    assert [(problem.hessian([2], [0]) @ [1])[0] for _ in range(2)] == pytest.approx([48, 48])

    problem = largepen.from_pyadjoint(
        pyadjoint.ReducedFunctional(square * square - 32 * a, control)
    )
    result = largepen.solve(problem)
    functional(5.0)
    assert largepen.sensitivity(problem, result).solve(1.0)[0] == pytest.approx(-1 / 48)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_solver_class(sign):
    from pyadjoint.optimization.optimization_problem import MaximizationProblem

    kind = pyadjoint.MinimizationProblem if sign > 0 else MaximizationProblem
    problem = kind(bowl(sign), bounds=[(0.0, 9.0), (None, 0.25)], constraints=Line())
    with pytest.warns(RuntimeWarning, match="iteration limit"):
        largepen.PyadjointSolver(problem, {"maximum_iterations": 0}).solve()
    solver = largepen.PyadjointSolver(problem, parameters={"tolerance": 1e-9})
    assert solver.solve() == pytest.approx([0.5, 0.25], abs=1e-8)
    assert solver.result.fun == pytest.approx(sign * 5.8125)


def test_bad_input_is_refused():
    class NoDerivative(pyadjoint.EqualityConstraint):
        pass

    for error, text, arguments in [
        (TypeError, "ReducedFunctional", {"reduced_functional": sum}),
        (ValueError, "lower has 3 entries", {"lower": [0, 0, 0]}),
        (TypeError, "must be an EqualityConstraint", {"constraints": [sum]}),
        (TypeError, "needs a jacobian", {"constraints": NoDerivative()}),
    ]:
        with pytest.raises(error, match=text):
            largepen.from_pyadjoint(**{"reduced_functional": bowl()} | arguments)
