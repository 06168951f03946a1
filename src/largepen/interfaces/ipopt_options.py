"""Ipopt's options, for every interface that stands in for it."""

import difflib
import math
import numbers
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, redirect_stdout
from dataclasses import fields
from typing import Any, TextIO

import numpy as np

from largepen.driver.solving import solve
from largepen.file_input import SMALL_BYTES, located, read_text
from largepen.halt import Status
from largepen.interfaces.ipopt_log import STEP_LEVEL, SUMMARY_LEVEL, IpoptLog
from largepen.interfaces.ipopt_names import NAMES
from largepen.interfaces.ipopt_problem import Restated, solve_without_variables
from largepen.interfaces.ipopt_statuses import (
    RETURN_STATUS,
    STATUS_MESSAGES,
    WALL_TIME,
    ReturnStatus,
)
from largepen.interfaces.replacement import is_active
from largepen.options import HESSIANS, LINEAR_SOLVERS, Options
from largepen.problem.box import BOUND_PUSH
from largepen.problem.problem import Problem
from largepen.result import Progress, Result

OPTIONS_FILE = "ipopt.opt"
OURS = frozenset(field.name for field in fields(Options))
RENAMED = {"max_iter": "max_iterations", "mu_init": "barrier_parameter"}
PATHS = ("checkpoint", "option_file_name", "output_file")
TRUTHS = {"yes": True, "true": True, "no": False, "false": False}
CONSTR_VIOL_TOL = 1e-4  # Ipopt's default, which holds whatever tol is
DIFFERENCES = "finite-difference-values"

#: Options that have no counterpart, and the values at which Ipopt would accept another answer.
CONSEQUENTIAL: dict[str, Callable[[Any], bool]] = {
    "acceptable_tol": lambda value: value > 1e-6,
    "acceptable_iter": lambda value: 0 < value < 15,
    "acceptable_constr_viol_tol": lambda value: value > 1e-2,
    "acceptable_compl_inf_tol": lambda value: value > 1e-2,
    "bound_relax_factor": lambda value: value > 1e-8,
    "compl_inf_tol": lambda value: value < 1e-4,
    "dual_inf_tol": lambda value: value < 1,
    "diverging_iterates_tol": lambda value: value != 1e20,
    "findiff_perturbation": lambda value: value != 1e-7,
    "mu_target": lambda value: value > 0,
}

_WORD = re.compile(r'#.*|"([^"]*)"|([^\s#]+)')


class IpoptOptions:
    """Options under Ipopt's names or those of `solve`, checked, and a solve that follows them.

    As in Ipopt, those in the options file override those given. A value may be its text. A bad
    value is a ValueError, and so is an unknown name. If `lenient`, and not under `replace_ipopt`,
    such a name only gets a warning.

    Attributes
    ----------
    settings : dict
        The keywords of `solve`.
    ignored : list of str
    print_level : int
    """

    def __init__(self, given: Mapping[Any, Any], *, lenient: bool = False) -> None:
        left = _parsed(given.items())
        self._notes: list[str] = []
        self._add_file(left)
        self._left = left
        self.print_level = self._number("print_level", STEP_LEVEL * bool(left.get("verbose")))
        left.pop("verbose", None)
        self._file = left.pop("output_file", "")
        self._file_level = self._number("file_print_level", STEP_LEVEL)
        self._append = self._choice("file_append", False, True)
        self._warm = self._choice("warm_start_init_point", False, True)
        self.user_scaled = left.pop("nlp_scaling_method", None) == "user-scaling"
        self._factor = self._number("obj_scaling_factor", 1.0)
        if self._factor == 0:
            raise ValueError("obj_scaling_factor must not be 0; leave the objective out instead")
        self._infinite = (
            self._number("nlp_lower_bound_inf", -math.inf),
            self._number("nlp_upper_bound_inf", math.inf),
        )
        self.differenced = [
            name
            for name in ("gradient", "jacobian")
            if self._choice(f"{name}_approximation", "exact", DIFFERENCES) == DIFFERENCES
        ]
        self.settings = self._tolerances() | self._time_limit() | self._push() | self._hessian()
        if left.get("linear_solver") in LINEAR_SOLVERS:  # Ipopt has the name, with other values
            self.settings["linear_solver"] = left.pop("linear_solver")
        for name in [name for name in left if RENAMED.get(name, name) in OURS - {"linear_solver"}]:
            self.settings[RENAMED.get(name, name)] = left.pop(name)
        try:
            Options.from_keywords(self.settings)
        except TypeError as error:
            raise ValueError(str(error)) from None
        self.ignored = list(left)
        self._review_ignored(lenient)

    def posed(self, problem: Problem, objective_scale: float = 1.0) -> Problem:
        """The problem that these options make of one, which is itself changed if that will do."""
        if not self._warm:
            problem.y0 = None
        if not self.user_scaled:
            problem.scaling_factors, objective_scale = None, 1.0
        for lower, upper in ((problem.lower, problem.upper), (problem.c_lower, problem.c_upper)):
            ranged = lower < upper
            lower[ranged & (lower <= self._infinite[0])] = -np.inf
            upper[ranged & (upper >= self._infinite[1])] = np.inf
        sign = math.copysign(1.0, self._factor * objective_scale)
        if sign < 0 or self.differenced:
            return Restated(problem, sign, self.differenced)
        return problem

    def solve(
        self, problem: Problem, stream: TextIO | None = None, ipopts_log: bool | None = None
    ) -> Result:
        """Solve a `posed` problem, and print on `stream` or standard output.

        The log has Ipopt's layout if `ipopts_log`, which by default it has under `replace_ipopt`.
        """
        ipopts_log = is_active() if ipopts_log is None else ipopts_log
        with ExitStack() as files:
            logs = []
            if ipopts_log and self.print_level:
                logs.append(IpoptLog(stream or sys.stdout, self.print_level))
            elif stream is not None:
                files.enter_context(redirect_stdout(stream))
            if self._file:
                mode = "a" if self._append else "w"
                file = files.enter_context(open(self._file, mode, encoding="utf-8"))
                logs.append(IpoptLog(file, self._file_level))
            level = 0 if ipopts_log else self.print_level
            settings = self.settings | {"verbose": level >= STEP_LEVEL}
            if logs:
                settings["callback"] = _logging(logs, settings.get("callback"))
            result = solve(problem, **settings) if problem.n else solve_without_variables(problem)
            result.notes += self.notes
            for log in logs:
                log.finish(result, self.status(result))
            if SUMMARY_LEVEL <= level < STEP_LEVEL:
                print(result)
            elif level:
                print(*(f"note: {note}\n" for note in self.notes), sep="", end="")
        if is_active() and result.status is Status.INTERRUPTED and "callback" not in result.message:
            raise KeyboardInterrupt  # the program was written to end at Ctrl-C
        return result

    @property
    def notes(self) -> list[str]:
        """What each result says about these options."""
        ignored = f"ignored Ipopt's options {', '.join(self.ignored)}"
        return self._notes + [ignored] * bool(self.ignored)

    def status(self, result: Result) -> ReturnStatus:
        by_wall_clock = result.status is Status.TIME_LIMIT and self._by_wall_clock
        return WALL_TIME if by_wall_clock else RETURN_STATUS[result.status]

    def info(self, problem: Problem, result: Result) -> dict[str, Any]:
        """cyipopt's dictionary, for a `posed` problem."""
        problem.objective(result.x)  # a stateful model expects this call first
        code = self.status(result).code
        return point_info(problem.sense, result, problem.constraints(result.x)) | {
            "obj_val": result.fun,
            "status": code,
            "status_msg": STATUS_MESSAGES[code],
            "result": result,
        }

    def _add_file(self, options: dict[str, Any]) -> None:
        file = os.fspath(options.pop("option_file_name", OPTIONS_FILE))
        if os.path.isfile(file):
            options |= _parsed(_read_options_file(file))
            options.pop("option_file_name", None)
            self._notes.append(f"read options from {file}")
        elif file not in ("", OPTIONS_FILE):
            warn(f"the options file {file} does not exist")

    def _tolerances(self) -> dict[str, Any]:
        tol = self._number("tol", Options.tol)
        ours = self._number("feasibility_tol", CONSTR_VIOL_TOL)
        limit = self._number("constr_viol_tol", ours)
        return {"tol": min(tol, limit), "feasibility_tol": limit}

    def _time_limit(self) -> dict[str, Any]:
        wall, *others = (
            self._number(name, math.inf) for name in ("max_wall_time", "max_cpu_time", "time_limit")
        )
        self._by_wall_clock = wall < min(others)
        limit = min(wall, *others)
        return {"time_limit": limit} if limit < math.inf else {}

    def _push(self) -> dict[str, Any]:
        """One distance stands for Ipopt's two. The lesser decides, and none passes the middle."""
        if not self._left.keys() & {"bound_push", "bound_frac"}:
            return {}
        push = self._number("bound_push", BOUND_PUSH)
        return {"bound_push": min(push, self._number("bound_frac", 0.5))}

    def _hessian(self) -> dict[str, Any]:
        kind = self._choice("hessian_approximation", "exact", "limited-memory", *HESSIANS)
        if kind == "limited-memory":
            kind = self._choice("limited_memory_update_type", "bfgs", "sr1")
        return {} if kind == "exact" else {"hessian_approximation": kind}

    def _review_ignored(self, lenient: bool) -> None:
        for name in self.ignored:
            if complaint := unknown(name):
                if not lenient or is_active():
                    raise ValueError(complaint)
                warn(f"{complaint} It is ignored.")
            elif name in CONSEQUENTIAL and CONSEQUENTIAL[name](value := self._number(name, 0)):
                warn(f"Ipopt's option {name}={value} is ignored, so the answer may differ")

    def _number(self, name: str, default: float) -> Any:
        value = self._left.pop(name, default)
        if not isinstance(value, numbers.Real) or math.isnan(value):
            raise ValueError(f"{name} must be a number, not {value!r}")
        return value

    def _choice(self, name: str, *choices: Any) -> Any:
        """The first choice is the default."""
        value = self._left.pop(name, choices[0])
        if value not in choices:
            words = ("yes" if c is True else "no" if c is False else c for c in choices)
            raise ValueError(f"{name} must be one of {', '.join(words)}, not {value!r}")
        return value


def unknown(name: str) -> str:
    """The complaint about a name that neither solver has, or nothing."""
    name = name.lower()
    if name in OURS or name.removeprefix("resto.") in NAMES:
        return ""
    close = difflib.get_close_matches(name, OURS | NAMES, n=1)
    return f"unknown option {name!r}" + (f"; did you mean {close[0]!r}?" if close else ".")


def point_info(sense: float, at: Result | Progress, c: np.ndarray) -> dict[str, Any]:
    """A point and its multipliers, under cyipopt's names and with Ipopt's signs."""
    return {
        "x": at.x,
        "g": c,
        "mult_g": sense * at.y,
        "mult_x_L": sense * np.maximum(-at.z, 0.0),
        "mult_x_U": sense * np.maximum(at.z, 0.0),
    }


def decoded(word: Any) -> Any:
    return word.decode() if isinstance(word, bytes) else word


def parsed_value(given: Any) -> Any:
    """A number or a truth value, if that is what a text spells; else the text in lower case."""
    if not isinstance(given, str):
        return given
    for kind in (int, float):
        try:
            return kind(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", given))  # Ipopt takes 1d-8
        except ValueError:
            pass
    return TRUTHS.get(given.lower(), given.lower())


def warn(text: str) -> None:
    # From one place, so that Python shows each text once however many solves follow.
    warnings.warn(f"largepen: {text}", stacklevel=1)


def _parsed(options: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    named = {decoded(name).lower(): decoded(value) for name, value in options if value is not None}
    return {name: value if name in PATHS else parsed_value(value) for name, value in named.items()}


def _read_options_file(file: str) -> list[tuple[str, str]]:
    """Names and values alternate, with any space between them. A # starts a comment."""
    with located(file):
        found = _WORD.finditer(read_text(file, SMALL_BYTES))
    words = [word[word.lastindex] for word in found if word.lastindex]
    if joined := [name for name in words[::2] if "=" in name]:
        raise ValueError(f"{file}: write a name and its value with no '=', unlike {joined[0]!r}")
    if len(words) % 2:
        raise ValueError(f"{file}: each option needs a name and a value; it ends in {words[-1]!r}")
    return list(zip(words[::2], words[1::2], strict=True))


def _logging(logs: list[IpoptLog], callback: Any) -> Callable[[Progress], object]:
    def observe(now: Progress) -> object:
        for log in logs:
            log.row(now)
        return callback(now) if callback else None

    return observe
