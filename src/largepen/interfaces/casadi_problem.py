"""A `Problem` from a CasADi model, with CasADi's own sparse derivatives."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.elements.patterns import CSRFactory
from largepen.linalg.matrices import SparseMatrix
from largepen.problem.conversion import as_bound, as_vector, check_order, real_array
from largepen.problem.problem import Problem
from largepen.result import Result

try:
    import casadi as ca
except ImportError as error:
    raise ImportError(f"this needs CasADi: pip install 'largepen[casadi]' ({error})") from error

#: The inputs of an ``nlpsol`` that describe a problem: the attribute of each, and its default.
INPUTS = {
    "x0": ("x0", 0.0),
    "p": ("p", 0.0),
    "lbx": ("lower", -np.inf),
    "ubx": ("upper", np.inf),
    "lbg": ("c_lower", -np.inf),
    "ubg": ("c_upper", np.inf),
}


class CasadiProblem(Problem):
    """The problem of an nlp dictionary or function; see `from_casadi`.

    Attributes
    ----------
    p : ndarray
        The parameters. Assign to it, change it in place, or call `update`.
    """

    _may_be_empty = True

    def __init__(self, nlp: Any, *, expand: bool = False, hessian: bool = True) -> None:
        self.oracle = oracle = _oracle(nlp).expand() if expand else _oracle(nlp)
        self._p = np.zeros(oracle.nnz_in(1))
        n, m = oracle.nnz_in(0), oracle.nnz_out(1)
        f, g, gradient = (self.part(name) for name in ("f", "g", "densify:grad:f:x"))
        callbacks: dict[str, Any] = {"gradient": gradient}
        if m:
            callbacks |= {"constraints": g, "jacobian": self._jacobian()}
        super().__init__(
            lambda x: f(x)[0],
            np.zeros(n),
            hessian=self._hessian() if hessian else None,
            c_lower=np.full(m, -np.inf),
            name=oracle.name(),
            **callbacks,
        )

    @property
    def p(self) -> Vector:
        return self._p

    @p.setter
    def p(self, values: Any) -> None:
        self._p[:] = flat(values, "p", len(self._p))

    def update(self, **inputs: Any) -> None:
        """Set any of `x0`, `p`, `lbx`, `ubx`, `lbg` and `ubg`. None stands for the default."""
        new = {}
        for name, given in inputs.items():
            if name not in INPUTS:
                raise TypeError(f"unknown input {name!r}. Choose from: {', '.join(INPUTS)}")
            attribute, default = INPUTS[name]
            values = flat(given, name, len(getattr(self, attribute)), default)
            if default:
                values = as_bound(values, name, len(values), default)
            elif not np.isfinite(values).all() and name == "x0":
                raise ValueError(f"x0[{np.isfinite(values).argmin()}] is not finite")
            new[attribute] = values
        for prefix in ("", "c_"):
            sides = (f"{prefix}lower", f"{prefix}upper")
            lower, upper = (new.get(side, getattr(self, side)) for side in sides)
            check_order(lower, upper, prefix)
        for attribute, values in new.items():
            setattr(self, attribute, values)

    def part(self, output: str, *multipliers: str) -> "_Buffered":
        """A function of x and `multipliers`, named as for `factory`; L is the Lagrangian."""
        function = self.oracle.factory(
            "part", ["x", "p", *multipliers], [output], {"L": ["f", "g"]}
        )
        return _Buffered(function, self._p)

    def _by_parameters(self, p: Vector, result: Result, sides: Vector) -> tuple[Any, Any]:
        """The derivatives by p of the Lagrangian's gradient, and of c less its active bound."""
        inputs, lagrangian = ["x", "p", "lam:f", "lam:g"], {"L": ["f", "g"]}
        first = self.oracle.factory("first", inputs, ["densify:grad:L:x", "g"], lagrangian)
        symbols = first.mx_in()
        slope, c = first.call(symbols)
        parts = [ca.jacobian(each, symbols[1]) for each in (slope, c)]
        a, b = ca.Function("by_p", symbols, parts)(result.x, p, 1.0, result.y)
        return a.sparse(), b.sparse()

    def _jacobian(self) -> Any:
        values = self.part("transpose:jac:g:x")  # by columns, which are the rows of J
        to_csr = CSRFactory(SparseMatrix.from_scipy(values.places().T))
        return lambda x: to_csr(values(x))

    def _hessian(self) -> Any:
        values = self.part("triu:hess:L:x:x", "lam:f", "lam:g")
        upper = values.places()
        pattern = SparseMatrix.from_scipy(upper + scipy.sparse.triu(upper, 1).T)
        order, to_csr = pattern.data.astype(np.intp) - 1, CSRFactory(pattern)
        return lambda x, y: to_csr(values(x, 1.0, y).take(order))


class OptiProblem(CasadiProblem):
    """The problem of an `Opti`, which is read again before each solve; see `from_casadi`."""

    def __init__(self, opti: Any, **settings: bool) -> None:
        self._opti, self._settings, self._parts = opti, settings, parts_of(opti)
        baked = opti.advanced.baked_copy()
        if any(getattr(baked.get_meta(v), "domain", 0) for v in ca.symvar(baked.x)):
            raise ValueError("the Opti has integer variables, which are not supported")
        self._symbols = baked.x, baked.p, baked.lam_g
        self._bounds = baked.lbg, baked.ubg
        self._data = ca.vertcat(baked.x, baked.p, baked.lbg, baked.ubg, baked.lam_g)
        super().__init__({key: getattr(baked, key) for key in "xpfg"}, **settings)
        with suppress(RuntimeError):  # a parameter need not have its value until the solve
            self._read_values()

    def refresh(self) -> None:
        """Take the Opti's first values, parameters and bounds, or all of it if it has changed."""
        if changed(parts_of(self._opti), self._parts):
            OptiProblem.__init__(self, self._opti, **self._settings)
        self._read_values()

    def _read_values(self) -> None:
        values = self._opti.value(self._data, self._opti.initial())
        sizes = np.cumsum([self.n, len(self.p), self.m, self.m])
        x0, p, lbg, ubg, y0 = np.split(flat(values, "the Opti's values", sizes[-1] + self.m), sizes)
        self.update(x0=x0, p=p, lbg=lbg, ubg=ubg)
        self.y0 = y0 if y0.any() else None

    def _by_parameters(self, p: Vector, result: Result, sides: Vector) -> tuple[Any, Any]:
        a, b = super()._by_parameters(p, result, sides)
        symbols = self._symbols[1]
        slopes = ca.Function("by_p", [symbols], [ca.jacobian(v, symbols) for v in self._bounds])
        for side, slope in zip((-1, 1), slopes(p), strict=True):
            b = b - scipy.sparse.diags_array(1.0 * (sides == side)) @ slope.sparse()
        return a, b

    def value(self, expression: Any, result: Result) -> Any:
        """The value at a result of an expression in the Opti's variables, parameters and duals."""
        left = ca.MX(expression)
        for symbols, values in zip(self._symbols, (result.x, self.p, result.y), strict=True):
            if len(values):
                left = ca.substitute(left, symbols, ca.MX(ca.DM(values)))
        return self._opti.value(left, self._opti.initial())  # for symbols that the problem lacks


def changed(parts: list[Any], earlier: list[Any]) -> bool:
    return len(parts) != len(earlier) or not all(map(_same, parts, earlier))


def _same(first: Any, second: Any) -> bool:
    if first.is_constant() and second.is_constant():
        return ca.is_equal(first.to_DM(), second.to_DM())
    return ca.is_equal(first, second)


def parts_of(opti: Any) -> list[Any]:
    advanced = opti.advanced
    return [advanced.objective(), *advanced.constraints()]


def from_casadi(
    model: Any, x0: Any = None, *, expand: bool = False, hessian: bool = True, **inputs: Any
) -> CasadiProblem:
    """Adapt a CasADi model, written in SX or MX.

    Parameters
    ----------
    model : dict, casadi.Function or casadi.Opti
        As for ``nlpsol``: a dictionary with "x" and any of "f", "g" and "p", or a function from
        x and p to f and g. An Opti brings its own values and bounds, and each solve reads them
        again, so `set_value` and `set_initial` work as usual.
    x0, p, lbx, ubx, lbg, ubg : array_like, optional
        As in the call of an ``nlpsol``, with its defaults: zeros, and no bounds.
    expand : bool, default False
        Turn MX into SX, which often evaluates faster.
    hessian : bool, default True
        False if the model has no second derivatives; the solver then approximates them.

    Returns
    -------
    Problem
        Its ``update(p=..., lbg=...)`` changes any of the inputs between solves. That of an Opti
        has ``value(expression, result)``.
    """
    if isinstance(model, ca.Opti):
        if x0 is not None or inputs:
            raise TypeError("an Opti has its own values and bounds: use set_initial and set_value")
        return OptiProblem(model, expand=expand, hessian=hessian)
    problem = CasadiProblem(model, expand=expand, hessian=hessian)
    problem.update(x0=x0, **inputs)
    return problem


def flat(given: Any, name: str, size: int, default: float = 0.0) -> Vector:
    """An input as CasADi reads it: a matrix goes by columns, and a scalar stands for all."""
    given = getattr(given, "cat", given)  # a structure of casadi.tools
    if isinstance(given, ca.SX | ca.MX):
        raise TypeError(f"{name} must be numbers, not symbols")
    if isinstance(given, list | tuple) and any(isinstance(entry, ca.DM) for entry in given):
        given = ca.veccat(*given)
    if isinstance(given, ca.DM):
        given = ca.densify(given).nonzeros()
    values = real_array(default if given is None else given, name).ravel(order="F")
    if values.size < 2:
        return np.full(size, values[0] if values.size else default)
    return as_vector(values, name, size)


def _oracle(nlp: Any) -> Any:
    """The function from x and p to f and g, with f and g dense and g a column."""
    if isinstance(nlp, ca.Function) and (nlp.n_in(), nlp.n_out()) == (2, 2):
        symbols: Any = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        nlp = dict(zip("xpfg", (*symbols, *nlp.call(symbols)), strict=True))
    if isinstance(nlp, str):
        raise TypeError(f"largepen needs the model's expressions, not compiled code ({nlp})")
    if not isinstance(nlp, Mapping):
        raise TypeError(f"the model must be an nlp dictionary or an Opti, not {type(nlp).__name__}")
    if "x" not in nlp or not set(nlp) <= set("xpfg"):
        raise ValueError(f"an nlp has the key x and any of f, g and p, not {', '.join(nlp)}")
    parts = {key: getattr(value, "cat", value) for key, value in nlp.items()}
    kind: Any = type(parts["x"])
    if not isinstance(parts["x"], ca.SX | ca.MX):
        raise TypeError(f"x must be SX or MX symbols, not {kind.__name__}")
    x, p, f, g = (
        kind(ca.vertcat(*v) if isinstance(v, list) else v)
        for v in (parts.get(key, []) for key in "xpfg")
    )
    if f.numel() > 1:
        raise ValueError(f"f must be a scalar, but has shape {f.shape}")
    outputs = [ca.densify(f) if f.numel() else kind(0), ca.densify(ca.vec(g))]
    inputs = [ca.vec(x), ca.vec(p)]
    return ca.Function("casadi", inputs, outputs, ["x", "p"], ["f", "g"])


class _Buffered:
    """A function of x, the parameters and more, called with no conversion to or from DM."""

    def __init__(self, function: Any, p: Vector) -> None:
        self._function = function
        self._buffer, self._evaluate = function.buffer()
        arrays = [p if k == 1 else np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        for k, array in enumerate(arrays):
            self._buffer.set_arg(k, array.data)
        self._inputs, self._output = arrays[:1] + arrays[2:], np.zeros(function.nnz_out(0))
        self._buffer.set_res(0, self._output.data)

    def __call__(self, *arguments: Any) -> Vector:
        for array, value in zip(self._inputs, arguments, strict=True):
            array[:] = value
        try:
            self._evaluate()
        except RuntimeError as error:  # as from an integrator: the solver will shorten its step
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            warnings.warn(f"CasADi could not evaluate the model: {error}", stacklevel=2)
            return np.full_like(self._output, np.nan)
        return np.full_like(self._output, np.nan) if self._buffer.ret() else self._output.copy()

    def places(self) -> scipy.sparse.csc_array:
        """The result's pattern, with the place of each entry counted from 1."""
        pattern = self._function.sparsity_out(0)
        numbers = np.arange(1.0, pattern.nnz() + 1)
        return scipy.sparse.csc_array((numbers, pattern.row(), pattern.colind()), pattern.shape)
