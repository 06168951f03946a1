"""The AMPL solver protocol: read STUB.nl, solve, and write STUB.sol.

AMPL, Pyomo and JuMP's AmplNLWriter all call a solver in this way.
"""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from largepen import __version__
from largepen.driver.solving import solve
from largepen.halt import Status
from largepen.interfaces.ipopt_options import checked, note_on
from largepen.nl.errors import CrossedBounds
from largepen.nl.header import read_header
from largepen.nl.reader import read_bytes, read_model, stub_of
from largepen.nl.solution import Solution
from largepen.output.files import check_writable, replacing
from largepen.result import Result

ENVIRONMENT_VARIABLE = "largepen_options"
#: AMPL's solve_result_num. Its hundreds are solved, infeasible, unbounded, limit and failure.
RESULT_CODES = {
    Status.SOLVED: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.INTERRUPTED: 402,
    Status.STALLED: 500,
    Status.EVALUATION_ERROR: 501,
}
AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level", "relax": "relax_integrality"}
TRUTHS = {"yes": True, "true": True, "no": False, "false": False}
_SETTING = re.compile(r"""\s*([^\s=]+)(?:\s*=\s*|\s+)("[^"]*"|'[^']*'|[^\s=]+)(?=\s|$)""")


def options_in(words: Iterable[str]) -> dict[str, Any]:
    """The options in ``largepen_options``, and then those in a command's words."""
    # The shell has taken the quotes off a word such as "checkpoint=my file".
    quoted = (re.sub(r"^(\w+)=([^=\"']*\s[^=\"']*)$", r'\1="\2"', word) for word in words)
    options = {}
    for text in (os.environ.get(ENVIRONMENT_VARIABLE, "").rstrip(), " ".join(quoted).rstrip()):
        at = 0
        while at < len(text):
            if (match := _SETTING.match(text, at)) is None:
                raise ValueError(f"expected keyword=value, not {text[at:].strip()!r}")
            options[match[1].lower()], at = match[2].strip("\"'"), match.end()
    return options


def solve_stub(stub: str, options: Mapping[str, Any]) -> Result | None:
    """Solve STUB.nl, and write STUB.sol. Crossed bounds give no result.

    The options are `solve`'s, Ipopt's or "relax_integrality", and a value may be its text.
    """
    given = {AMPL_NAMES.get(name, name): _value(value) for name, value in options.items()}
    given.pop("wantsol", None)  # it is always written
    relax, warm = given.pop("relax_integrality", False), given.pop("warm_start_init_point", True)
    if relax not in (False, True):
        raise ValueError(f"relax_integrality must be 0 or 1, not {relax!r}")
    factor = given.get("obj_scaling_factor", 1.0)
    if isinstance(factor, str) or factor <= 0:
        raise ValueError("obj_scaling_factor must be positive; maximise in the model instead")
    user_scaled = given.pop("nlp_scaling_method", "user-scaling") == "user-scaling"
    settings, ignored = checked({"verbose": True} | given)

    file = next((name for name in (f"{stub}.nl", stub) if os.path.isfile(name)), None)
    file = file or f"{stub_of(stub)}.nl"
    answer = f"{stub_of(file)}.sol"
    check_writable(answer, "the solution")
    title, result = f"largepen {__version__}: ", None
    try:
        model = read_model(file, bool(relax))
    except CrossedBounds as error:
        solution = Solution(f"{title}infeasible, as {error.cause}", RESULT_CODES[Status.INFEASIBLE])
        header = read_header(read_bytes(file))
    else:
        if not warm:
            model.problem.y0 = None
        if not user_scaled:
            model.problem.scaling_factors = None
        result, header = solve(model.problem, **settings), model.header
        result.notes += note_on(ignored)
        message, code = title + _message(result, ignored), RESULT_CODES[result.status]
        solution = Solution.at(model, message, code, result.x, result.y, result.z)
    with replacing(answer) as stream:
        stream.write(solution.text(header).encode())
    if settings["verbose"]:  # the solve has printed its own summary
        for line in [solution.message] if result is None else note_on(ignored):
            print(line)
    return result


def _message(result: Result, ignored: list[str]) -> str:
    """Without advice that only Python can follow, and without colons, which Pyomo escapes."""
    text = result.message.replace(", or continue with warm_start=result", "").replace(":", ",")
    totals = f"objective {result.fun:.15g}, {result.iterations} iterations"
    return "\n".join([f"{result.status}. {text}", totals, *note_on(ignored)])


def _value(given: Any) -> Any:
    """A number or a truth value, if that is what the text spells."""
    if not isinstance(given, str):
        return given
    for kind in (int, float):
        try:
            return kind(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", given))  # Ipopt takes 1d-8
        except ValueError:
            pass
    return TRUTHS.get(given.lower(), given)
