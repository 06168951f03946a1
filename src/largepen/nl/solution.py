"""The .sol file, in which a solver answers a modelling language."""

from dataclasses import dataclass, field

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.nl.header import Header
from largepen.nl.reader import NLModel

USUAL_OPTIONS = ["3", "1", "1", "0"]
REAL_ON_VARIABLES = 4  # the kind of a suffix


@dataclass
class Solution:
    """`code` is AMPL's solve_result_num. A suffix has values, and says which of them to write."""

    message: str
    code: int
    duals: Vector = field(default_factory=lambda: np.zeros(0))
    x: Vector = field(default_factory=lambda: np.zeros(0))
    suffixes: dict[str, tuple[Vector, Mask]] = field(default_factory=dict)

    @classmethod
    def at(
        cls, model: NLModel, message: str, code: int, x: Vector, y: Vector, z: Vector
    ) -> "Solution":
        """From the solver's multipliers. AMPL's are the objective's derivatives in the bounds."""
        problem, sign = model.problem, -model.problem.sense
        if problem.m > model.header.m:
            y, z = model.products.fold(x, problem.constraints(x), y, z)
        if not model.header.n:
            return cls(message, code, sign * y)
        suffixes = {  # under Ipopt's names, which JuMP and users' scripts look for
            "ipopt_zL_out": (sign * np.minimum(z, 0.0), np.isfinite(problem.lower)),
            "ipopt_zU_out": (sign * np.maximum(z, 0.0), np.isfinite(problem.upper)),
        }
        return cls(message, code, sign * y, x, suffixes)

    def text(self, header: Header) -> str:
        options, tolerance = _options(header.options)
        sizes = header.m, len(self.duals), header.n, len(self.x)
        lines = [self.message, "", "Options", *options, *map(str, sizes), *tolerance]
        lines += map(repr, (np.concatenate([self.duals, self.x]) + 0.0).tolist())  # no -0.0
        lines.append(f"objno 0 {self.code}")
        for name, (values, written) in self.suffixes.items():
            if len(places := np.flatnonzero(written)):
                lines += [f"suffix {REAL_ON_VARIABLES} {len(places)} {len(name) + 1} 0 0", name]
                lines += map("{} {!r}".format, places.tolist(), (values[places] + 0.0).tolist())
        return "\n".join(lines) + "\n"


def _options(words: list[str]) -> tuple[list[str], list[str]]:
    """The header's options with their count, and the tolerance that a second option of 3 adds."""
    count = int(words[0]) if words and words[0].isdecimal() else 0
    if not 3 <= count < len(words):
        return USUAL_OPTIONS, []
    options, rest = words[1 : count + 1], words[count + 1 : count + 2]
    return (
        ([str(count + 2), *options], rest)
        if options[1] == "3" and rest
        else (words[: count + 1], [])
    )
