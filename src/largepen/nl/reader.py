"""Reading an .nl file: bytes, records, segments, a forest, terms, and then an element model."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.elements.patterns import Integers
from largepen.file_error import harmless
from largepen.file_input import located, read_file, read_text, uncompressed_name
from largepen.nl.assembly import assemble
from largepen.nl.complementarity import Products
from largepen.nl.errors import CrossedBounds, NLError
from largepen.nl.forest import Forest, read_forest
from largepen.nl.header import INTEGERS_LINE, Header, check_start, read_header
from largepen.nl.operators import CONSTANT
from largepen.nl.records import read_records
from largepen.nl.segments import (
    ON_CONSTRAINTS,
    ON_OBJECTIVES,
    ON_VARIABLES,
    Bounds,
    Entries,
    Segments,
)
from largepen.nl.terms import Sums
from largepen.problem.conversion import as_bound
from largepen.problem.problem import Problem, ScalingFactors

MAX_FILE_BYTES = 2**30  # after decompression
SCALING, ORDERED_SETS = "scaling_factor", ("sos", "sosno")  # suffixes
RELAXATION = (
    "To solve the continuous relaxation, give relax_integers=True to read_nl, --relax-integers "
    "to the command, or the option relax_integrality=1 in a modelling language"
)


@dataclass
class NLModel:
    """A problem, and what a solution file needs to know besides."""

    problem: Problem
    header: Header
    products: Products


def read_nl(path: str | os.PathLike[str], *, relax_integers: bool = False) -> Problem:
    """Read a problem from an .nl file, as AMPL, Pyomo and JuMP write them.

    The file may be text or binary, and compressed by gzip, bzip2 or xz. Names are read from the
    .row and .col files beside it, if it has them.

    Parameters
    ----------
    path : str or path-like
    relax_integers : bool, default False
        Treat integer variables as continuous, rather than refuse them.

    Returns
    -------
    Problem
        With exact derivatives, and the file's order of variables and constraints. The objective
        is the first; if the file maximises it, ``problem.sense`` is -1. Each complementarity
        condition adds a row or two after the file's own.

    Raises
    ------
    NLError
        If the file is malformed or needs what is not supported. The message gives the file, the
        line and the cause.
    OSError
        If the file cannot be opened.
    """
    return read_model(os.fspath(path), relax_integers).problem


def read_model(file: str, relax_integers: bool) -> NLModel:
    with located(file, NLError), np.errstate(all="ignore"):
        data = read_bytes(file)
        model = _build(data, stub_of(file), relax_integers)
    if not model.header.binary and data[-1:] not in b"\n \t":
        cause = "this last line has no end: if the file was truncated, its number is wrong"
        warnings.warn(str(NLError(cause, data.count(b"\n") + 1, file)), stacklevel=3)
    return model


def stub_of(file: str) -> str:
    """What the names of the files that belong with this one start with."""
    file = uncompressed_name(file)
    return file[:-3] if file.lower().endswith(".nl") else file


def read_bytes(file: str) -> bytes:
    """The content, inflated. Text has no byte-order mark, and its lines end in LF."""
    data = read_file(file, MAX_FILE_BYTES, check_start)
    if b"\r" in data and not (data[:1] in b"bB" and b"\0" in data):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _build(data: bytes, stub: str, relax_integers: bool) -> NLModel:
    header = read_header(data)
    n, m = header.n, header.m
    if header.integers and not relax_integers:
        cause = f"the problem has {header.integers:,} integer variable{'s' * (header.integers > 1)}"
        raise NLError(f"{cause}. {RELAXATION}", INTEGERS_LINE)
    segments = Segments(read_records(data, header), header)
    suffixes = segments.suffixes(SCALING, *ORDERED_SETS)
    if not relax_integers and any((name, ON_VARIABLES) in suffixes for name in ORDERED_SETS):
        raise NLError(f"special ordered sets are discrete, like integer variables. {RELAXATION}")
    x0, duals = segments.first_values("x", n), segments.first_values("d", m)
    if n:  # else a writer counts n - 1 columns as -1
        segments.check_column_counts()
    box, rows = segments.bounds("b", n), segments.bounds("r", m)
    jacobian = segments.linear_part("J", m, header.jacobian_entries, "a constraint")
    gradient = segments.linear_part("G", header.objectives, header.gradient_entries, "an objective")
    products = Products(segments.complementarity(rows), box)
    forest, roots, bodies, sense = _expressions(segments, jacobian, products.pairs.rows)

    variable_names = _names(f"{stub}.col", n, header.defined)
    row_names = _names(f"{stub}.row", m, header.objectives)
    _check_order(segments, box, variable_names, "variable")
    _check_order(segments, rows, row_names, "constraint")
    roots = np.concatenate([roots[:m], products.add_to(forest, bodies), roots[m:]])
    first = gradient.owner == 0
    linear = Sums(
        np.concatenate([jacobian.owner, np.full(first.sum(), len(roots) - 1)]),
        np.concatenate([jacobian.columns, gradient.columns[first]]),
        np.concatenate([jacobian.value, gradient.value[first]]),
    )
    c_lower, c_upper = products.row_bounds(rows)
    lower, upper = box.lower, box.upper
    if not n:  # a Problem has a variable at least
        x0, lower, upper = np.zeros((3, 1))
    problem = assemble(
        forest,
        roots,
        linear,
        sense,
        x0,
        lower=lower,
        upper=upper,
        c_lower=c_lower,
        c_upper=c_upper,
        name=harmless(Path(stub).name),
        variable_names=variable_names,
        constraint_names=products.row_names(row_names, variable_names),
    )
    problem.sense, problem.has_complementarity = sense, problem.m > m
    if duals.any():
        problem.y0 = np.append(-sense * duals, np.zeros(problem.m - m))
    problem.scaling_factors = _scaling_factors(suffixes, problem)
    if pairs := len(products.pairs.rows):
        problem.structure["complementarity conditions"] = pairs
    if header.integers:
        problem.structure["integer variables, treated as continuous"] = header.integers
        problem.notes += (f"{header.integers} integer variables are relaxed to continuous ones",)
    if not n:
        problem.notes += ("the file has no variables, so a fixed one stands in",)
    if header.objectives > 1:
        problem.notes += (f"of the file's {header.objectives} objectives, only the first counts",)
    return NLModel(problem, header, products)


def _expressions(
    segments: Segments, jacobian: Entries, whole: Integers
) -> tuple[Forest, Integers, Integers, float]:
    """The forest; the nonlinear part of each row and the objective; the rows `whole`; the sense."""
    header, records = segments.header, segments.records
    n, m = header.n, header.m
    defined = np.sort(segments.numbered("V", header.defined, "a defined variable", first=n))
    constraints = segments.numbered("C", m, "a constraint")
    objectives = segments.numbered("O", header.objectives, "an objective")
    maximises = records.index(objectives, 1, 2, "the objective's sense")[:1].any()

    heads = np.concatenate([defined, constraints, objectives, constraints[whole]])
    own = segments.coefficients(defined, n + header.defined)
    begins = heads + 1 + np.bincount(own.owner, minlength=len(heads))
    place = np.full(m, -1)
    place[whole] = np.arange(len(heads) - len(whole), len(heads))
    chosen = np.flatnonzero(place[jacobian.owner] >= 0)
    chosen = chosen[np.argsort(jacobian.owner[chosen], kind="stable")]
    more: list[Any] = [part[chosen] for part in jacobian._replace(owner=place[jacobian.owner])]
    linear = Entries._make(map(np.concatenate, zip(own, more, strict=True)))
    defines = records.field(defined, 0).astype(np.int64)
    forest, roots = read_forest(records, n, begins, segments.ends(heads), linear, defines)

    _, rows, goals, bodies = np.split(roots, np.cumsum([len(defined), m, len(objectives)]))
    goal = goals[:1] if len(goals) else forest.add(CONSTANT)
    return forest, np.append(rows, goal), bodies, -1.0 if maximises else 1.0


def _scaling_factors(
    suffixes: dict[tuple[str, int], Vector], problem: Problem
) -> ScalingFactors | None:
    """From Ipopt's suffix. As there, a factor that is not positive counts as none."""
    sizes = {ON_OBJECTIVES: 1, ON_CONSTRAINTS: problem.m, ON_VARIABLES: problem.n}
    objective, rows, variables = parts = [np.zeros(size) for size in sizes.values()]
    for kind, part in zip(sizes, parts, strict=True):
        given = suffixes.get((SCALING, kind), part)[: len(part)]
        part[: len(given)] = np.where((given > 0) & (given < np.inf), given, 0.0)
    return ScalingFactors(objective[0], rows, variables) if any(map(np.any, parts)) else None


def _names(file: str, count: int, others: int) -> list[str] | None:
    """The first lines of a .row or .col file, which may go on to name `others`."""
    if not os.path.isfile(file):
        return None
    with located(file):
        names = [line.strip() for line in read_text(file, MAX_FILE_BYTES).split("\n")]
    while names and not names[-1]:
        names.pop()
    if not names:  # as Pyomo leaves them without symbolic labels
        return None
    if count <= len(names) <= count + others:
        return names[:count]
    text = f"{file} is ignored: it has {len(names):,} names, not {count:,}"
    warnings.warn(harmless(text), stacklevel=5)
    return None


def _check_order(segments: Segments, bounds: Bounds, names: list[str] | None, kind: str) -> None:
    lower, upper = (as_bound(side, kind, len(side), np.nan) for side in bounds[:2])
    if (crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        i = crossed.argmax()
        cause = f"no value of {kind} {i if names is None else names[i]} lies between "
        cause += f"its bounds {lower[i]:g} and {upper[i]:g}"
        segments.records.refuse(bounds.records[i], cause, CrossedBounds)
