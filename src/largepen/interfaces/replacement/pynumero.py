"""Pyomo's "cyipopt" works without PyNumero's compiled library, which pip does not install.

That solver evaluates a model through the class `AmplInterface`. Where the library is missing, the
class below takes its place, with largepen's reader of .nl files.
"""

from typing import Any

from largepen.interfaces.replacement.patches import Patches


def install(patches: Patches) -> None:
    def patch(module: Any) -> None:
        if not module.AmplInterface.available():
            # In the class itself, which other modules have imported by name.
            patches.set(module.AmplInterface, "available", staticmethod(lambda: True))
            patches.set(module, "AmplInterface", AmplInterface)

    patches.on_import("pyomo.contrib.pynumero.asl", patch)


class AmplInterface:
    """A model's functions. Most methods fill the arrays given, and indices count from 1."""

    def __init__(self, filename: str) -> None:
        import numpy as np
        import scipy.sparse

        from largepen.nl import read_nl

        self._problem = problem = read_nl(filename, relax_integers=True)
        with np.errstate(all="ignore"):
            matrices = problem.jacobian(problem.x0), problem.hessian(problem.x0, np.ones(problem.m))
        if problem.has_complementarity or not all(map(scipy.sparse.issparse, matrices)):
            raise NotImplementedError(
                'largepen cannot serve Pyomo\'s "cyipopt" for a model with complementarity or with '
                'very large dense derivatives: ask for "ipopt"'
            )
        self._jacobian, self._hessian = (matrix.tocoo() for matrix in matrices)
        self._upper = self._hessian.row <= self._hessian.col

    @staticmethod
    def available() -> bool:
        return True

    def get_n_vars(self) -> int:
        return self._problem.n

    def get_n_constraints(self) -> int:
        return self._problem.m

    def get_nnz_jac_g(self) -> int:
        return self._jacobian.nnz

    def get_nnz_hessian_lag(self) -> int:
        return int(self._upper.sum())

    def get_init_x(self, out: Any) -> None:
        out[:] = self._problem.x0

    def get_init_multipliers(self, out: Any) -> None:
        problem = self._problem
        out[:] = 0.0 if problem.y0 is None else -problem.sense * problem.y0

    def get_x_lower_bounds(self, out: Any) -> None:
        out[:] = self._problem.lower

    def get_x_upper_bounds(self, out: Any) -> None:
        out[:] = self._problem.upper

    def get_g_lower_bounds(self, out: Any) -> None:
        out[:] = self._problem.c_lower

    def get_g_upper_bounds(self, out: Any) -> None:
        out[:] = self._problem.c_upper

    def struct_jac_g(self, rows: Any, columns: Any) -> None:
        rows[:], columns[:] = self._jacobian.row + 1, self._jacobian.col + 1

    def struct_hes_lag(self, rows: Any, columns: Any) -> None:
        rows[:], columns[:] = (k[self._upper] + 1 for k in (self._hessian.row, self._hessian.col))

    def eval_f(self, x: Any) -> float:
        return _finite(self._problem.objective(x))

    def eval_deriv_f(self, x: Any, out: Any) -> None:
        out[:] = _finite(self._problem.gradient(x))

    def eval_g(self, x: Any, out: Any) -> None:
        out[:] = _finite(self._problem.constraints(x))

    def eval_jac_g(self, x: Any, out: Any) -> None:
        out[:] = _finite(self._problem.jacobian(x).data)

    def eval_hes_lag(self, x: Any, y: Any, out: Any, obj_factor: float = 1.0) -> None:
        values = self._problem.hessian(x, y).data.copy()
        if obj_factor != 1:
            values += (obj_factor - 1) * self._problem.hessian(x, 0 * y).data
        out[:] = values[self._upper]


def _finite(values: Any) -> Any:
    import numpy as np
    from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

    if not np.isfinite(values).all():
        raise PyNumeroEvaluationError("a function of the model is not finite at this point")
    return values
