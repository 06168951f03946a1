"""The options of a solve, checked before it starts."""

import difflib
import math
import numbers
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from largepen.result import Progress, Result

METHODS = (
    "auto",
    "bcl",
    "barrier",
    "multipliers",
    "quadratic-penalty",
    "exact-penalty",
    "lcl",
    "fletcher",
    "slqp",
    "lbfgs",
)
LINEAR_SOLVERS = ("auto", "cg", "ldl")
PRECONDITIONERS = (
    "auto",
    "none",
    "diagonal",
    "band",
    "cholesky",
    "incomplete-cholesky",  # the older name of "cholesky"
    "limited-memory",
    "multigrid",
)
MATRIX_FREE = ("none", "diagonal", "limited-memory")  # these never probe or factorise
HESSIANS = ("auto", "differences", "sr1", "bfgs")


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `largepen.solve`, which documents them."""

    method: str = "auto"
    linear_solver: str = "auto"
    tol: float = 1e-6
    time_limit: float | None = None
    max_iterations: int = 50_000
    max_outer_iterations: int | None = None
    penalty: float | None = None
    norm: float = 1
    y0: ArrayLike | None = None
    warm_start: Result | None = None
    preconditioner: Any = "auto"
    hessian_approximation: str = "auto"
    ldl_backend: str = "auto"
    scaling: bool = True
    callback: Callable[[Progress], object] | None = None
    verbose: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_interval: float = 60.0
    x_scale: ArrayLike | None = None
    max_evaluations: int | None = None
    max_attempts: int | None = None
    bound_push: float | None = None
    barrier_parameter: float | None = None
    feasibility_tol: float | None = None
    ftol: float | None = None

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        """Options from a caller's keywords, in which None stands for the default."""
        names = cls.__dataclass_fields__
        for name in keywords:
            if name not in names:
                raise TypeError(f"unknown option {name!r}{_advice(name, names)}")
        return cls(**{name: value for name, value in keywords.items() if value is not None})

    @property
    def preconditioner_name(self) -> str | None:
        """None for the user's own."""
        return self.preconditioner if isinstance(self.preconditioner, str) else None

    @property
    def probes(self) -> bool:
        """Whether the entries of an operator may be read from its products."""
        return self.preconditioner_name not in MATRIX_FREE

    def __post_init__(self) -> None:
        _check_choice("method", self.method, METHODS)
        _check_choice("linear_solver", self.linear_solver, LINEAR_SOLVERS)
        _check_choice("hessian_approximation", self.hessian_approximation, HESSIANS)
        if not callable(self.preconditioner) and not hasattr(self.preconditioner, "shape"):
            _check_choice("preconditioner", self.preconditioner, PRECONDITIONERS)
        if self.ldl_backend != "auto":
            from largepen.linalg.ldl import BACKENDS

            _check_choice("ldl_backend", self.ldl_backend, BACKENDS)
        for name in (
            "tol",
            "ftol",
            "feasibility_tol",
            "penalty",
            "bound_push",
            "barrier_parameter",
        ):
            self._check(name, numbers.Real, lambda v: 0 < v < math.inf, "a positive number")
        if self.feasibility_tol is not None:
            object.__setattr__(self, "tol", min(self.tol, self.feasibility_tol))
        self._check("bound_push", numbers.Real, lambda v: 2 * v <= 1, "at most a half")
        for name in ("time_limit", "checkpoint_interval"):
            self._check(name, numbers.Real, lambda v: v >= 0, "a number of seconds, at least 0")
        for name, least in (
            ("max_iterations", 0),
            ("max_outer_iterations", 1),
            ("max_evaluations", 1),
            ("max_attempts", 1),
        ):
            wanted = f"a whole number, at least {least}"
            self._check(name, numbers.Real, lambda v, k=least: v >= k and v % 1 == 0, wanted)
        if self.norm == "inf":
            object.__setattr__(self, "norm", math.inf)
        self._check("norm", numbers.Real, lambda v: v in (1, 2, math.inf), "1, 2 or inf")
        for name in ("scaling", "verbose"):
            self._check(name, object, lambda v: v in (True, False), "True or False")
        self._check("callback", object, callable, "a function")
        self._check("warm_start", Result, lambda v: True, "the Result of an earlier solve")
        self._check("checkpoint", (str, os.PathLike), lambda v: True, "a path")

    def _check(self, name: str, kind: Any, valid: Callable[..., bool], wanted: str) -> None:
        value = getattr(self, name)
        if value is None or value is getattr(Options, name):
            return
        if not (isinstance(value, kind) and valid(value)):
            error = ValueError if isinstance(value, kind) else TypeError
            raise error(f"{name} must be {wanted}, not {value!r}")


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"unknown {name} {value!r}{_advice(str(value), choices)}")


def _advice(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(choices), n=1)
    guess = f"; did you mean {close[0]!r}?" if close else "."
    return f"{guess} Choose from: {', '.join(choices)}"
