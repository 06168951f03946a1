"""Variables and rows by name, for messages."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from largepen.arrays import Mask
from largepen.linalg.space import Space
from largepen.problem.problem import Problem

NAMED = 3  # in a message; the others are counted


def variable_name(problem: Problem, j: int) -> str:
    return _name(problem.variable_names, "x", j, problem.space)


def row_name(problem: Problem, i: int) -> str:
    return _name(problem.constraint_names, "c", i, problem.space)


def variables_listed(problem: Problem, space: Space, chosen: Mask) -> str:
    """The first few of the chosen variables, and a count of the rest. All ranks must call this."""
    return gathered(space, [variable_name(problem, j) for j in first(chosen)], chosen)


def rows_listed(problem: Problem, space: Space, chosen: Mask) -> str:
    """Like `variables_listed`."""
    return gathered(space, [row_name(problem, i) for i in first(chosen)], chosen)


def first(chosen: Mask) -> list[int]:
    """The places of those that a message names."""
    return np.flatnonzero(chosen)[:NAMED].tolist()


def gathered(space: Space, own: list[str], chosen: Mask) -> str:
    """A list of the first texts of all ranks, and a count of the other chosen ones."""
    return listed([*chain(*space.gather(own))][:NAMED], space.count(chosen))


def listed(names: Sequence[str], total: int) -> str:
    more = total - len(names)
    return ", ".join(names) + f" and {more:,} more" * (more > 0)


def _name(names: Sequence[str] | None, letter: str, index: int, space: Space) -> str:
    if names is not None:
        return str(names[index])
    return f"{letter}[{index}]" + f" of rank {space.rank}" * space.distributed
