"""The AMPL solver protocol: read STUB.nl, solve, and write STUB.sol.

AMPL, Pyomo and JuMP's AmplNLWriter all call a solver in this way.
"""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

from largepen import __version__
from largepen.file_input import COMPRESSED_EXTENSIONS
from largepen.halt import Status
from largepen.interfaces.ipopt_options import PATHS, IpoptOptions, parsed_value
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
    Status.SMALL_PROGRESS: 403,
    Status.STALLED: 500,
    Status.EVALUATION_ERROR: 501,
}
AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level", "relax": "relax_integrality"}
DEFAULTS = {"verbose": True, "warm_start_init_point": True, "nlp_scaling_method": "user-scaling"}
FOR_THE_FILE = "of_"
_SETTING = re.compile(r"""\s*([^\s=]+)(?:\s*=\s*|\s+)(?:"([^"]*)"|'([^']*)'|([^\s=]\S*))(?=\s|$)""")


def options_in(words: Iterable[str]) -> dict[str, Any]:
    """The options in ``largepen_options``, and then those in a command's words."""
    options = {}
    from_words = " ".join(map(_quoted, words))
    for text in (os.environ.get(ENVIRONMENT_VARIABLE, "").rstrip(), from_words.rstrip()):
        at = 0
        while at < len(text):
            if (match := _SETTING.match(text, at)) is None:
                raise ValueError(f"expected keyword=value, not {text[at:].strip()!r}")
            options[match[1].lower()], at = match[match.lastindex or 0], match.end()
    return options


def solve_stub(
    stub: str, options: Mapping[str, Any], stream: TextIO | None = None, *, ipopts_log: bool = False
) -> Result | None:
    """Solve STUB.nl, and write STUB.sol. Crossed bounds give no result.

    The options are `solve`'s, Ipopt's or "relax_integrality", and a value may be its text.
    """
    given = _under_ipopts_names(options)
    relax = parsed_value(given.pop("relax_integrality", False))
    if relax not in (False, True):
        raise ValueError(f"relax_integrality must be 0 or 1, not {relax!r}")
    settings = IpoptOptions(DEFAULTS | given)

    names = f"{stub}.nl", stub, *(f"{stub}.nl{extension}" for extension in COMPRESSED_EXTENSIONS)
    file = next(filter(os.path.isfile, names), f"{stub_of(stub)}.nl")
    answer = f"{stub_of(file)}.sol"
    check_writable(answer, "the solution")
    title, result = f"largepen {__version__}: ", None
    try:
        model = read_model(file, bool(relax))
    except CrossedBounds as error:
        solution = Solution(f"{title}infeasible, as {error.cause}", RESULT_CODES[Status.INFEASIBLE])
        header = read_header(read_bytes(file))
        if settings.print_level:
            print(solution.message, file=stream)
    else:
        model.problem = settings.posed(model.problem)
        result, header = settings.solve(model.problem, stream, ipopts_log), model.header
        if ipopts_log:  # programs look for Ipopt's words in the message too
            title += f"{settings.status(result).exit_line}\n"
        message, code = title + _message(result, settings.notes), RESULT_CODES[result.status]
        solution = Solution.at(model, message, code, result.x, result.y, result.z)
    with replacing(answer) as written:
        written.write(solution.text(header).encode())
    return result


def _quoted(word: str) -> str:
    """Put back the quotes that the shell took off a word such as "checkpoint=my file"."""
    name, _, value = word.partition("=")
    spaced = re.search(r"\s", value) or not value
    alone = name.lower() in PATHS or (name.isidentifier() and value and "=" not in value)
    if not (spaced and alone and "=" in word) or value.startswith(("'", '"')):
        return word
    return f"{name}='{value}'" if '"' in value else f'{name}="{value}"'


def _under_ipopts_names(options: Mapping[str, Any]) -> dict[str, Any]:
    given = {AMPL_NAMES.get(name.lower(), name.lower()): value for name, value in options.items()}
    given.pop("wantsol", None)  # it is always written
    # Pyomo writes these to an options file of its own, which Ipopt then reads for ipopt.opt.
    if in_file := [name for name in given if name.startswith(FOR_THE_FILE)]:
        given |= {name.removeprefix(FOR_THE_FILE): given.pop(name) for name in in_file}
        given.setdefault("option_file_name", "")
    return given


def _message(result: Result, notes: list[str]) -> str:
    """Without advice that only Python can follow, and without colons, which Pyomo escapes."""
    text = result.message.replace(", or continue with warm_start=result", "").replace(":", ",")
    totals = f"objective {result.fun:.15g}, {result.iterations} iterations"
    return "\n".join([f"{result.status}. {text}", totals, *notes])
