"""Results on disk: a NumPy archive of vectors and history columns, with a JSON header."""

import json
import math
import os
import zlib
from dataclasses import fields
from typing import Any, BinaryIO, TypeVar
from zipfile import ZipFile

import numpy as np

from largepen.file_error import harmless
from largepen.file_input import is_suspect
from largepen.halt import Status
from largepen.output.files import FilePath, replacing
from largepen.output.records import AttemptSummary, Conflict, Iteration, Share
from largepen.problem.evaluator import Evaluations
from largepen.problem.problem import Problem
from largepen.problem.semidefinite.matrices import matrix_violation

Saved = TypeVar("Saved")
Fields = dict[str, Any]  # of a result, by name

FORMAT = "largepen result"
VERSION = 1  # raise it when a field changes meaning or goes, and keep reading the old files
VECTORS = ("x", "y", "z")
COLUMNS = tuple(field.name for field in fields(Iteration))
LATER_COLUMNS = ("preconditioner_factorizations", "evaluations")  # older files lack these
MEMORY = "quasi_newton_"  # begins the names of its arrays
VALUE_TOLERANCE = 1e-7  # another machine may round a problem's functions differently


def signature_of(problem: Problem) -> str:
    """What tells one problem from another without evaluating either."""
    bounds = problem.lower, problem.upper, problem.c_lower, problem.c_upper
    # Single precision hides the last bits, in which computed bounds vary between machines.
    with np.errstate(over="ignore", under="ignore"):
        checksum = zlib.crc32(np.concatenate(bounds, dtype="<f4").data)
    for matrix in problem.matrix_constraints:
        checksum = zlib.crc32(repr(matrix.shape).encode(), checksum)
    return f"{problem.name} n={problem.n} m={problem.m} bounds={checksum:08x}".strip()


def path_on_rank(path: FilePath, problem: Problem) -> str:
    """The file that holds this rank's share of a result."""
    return os.fspath(path) if problem.comm is None else _share_path(path, problem.comm.rank)


def _share_path(path: FilePath, rank: int) -> str:
    return f"{os.fspath(path)}.{rank}"


def save(path: FilePath, scalars: Fields, result: Fields) -> None:
    """Write the `scalars` as the header, and the vectors and history of `result` beside it."""
    header = {"format": FORMAT, "version": VERSION, **scalars}
    if result["share"] is not None:
        path = _share_path(path, result["share"].rank)
    arrays = {name: result[name] for name in VECTORS}
    if result["x_scale"] is not None:
        arrays["x_scale"] = result["x_scale"]
    arrays |= {MEMORY + name: array for name, array in (result["quasi_newton"] or {}).items()}
    for name in COLUMNS:
        arrays[f"history_{name}"] = np.array([getattr(row, name) for row in result["history"]])
    if matrices := result["matrix_multipliers"]:
        header["matrix_shapes"] = [matrix.shape for matrix in matrices]
        arrays["matrix_multipliers"] = np.concatenate([matrix.ravel() for matrix in matrices])
    with replacing(path) as file:
        np.savez(file, header=np.array(json.dumps(header).encode()), **arrays)


def load(path: FilePath, problem: Problem | None, kind: type[Saved]) -> Saved:
    """Read a file into the dataclass `kind`, and check that it belongs to the problem."""
    if problem is None:
        return kind(**_load_file(path, kind))
    saved = problem.space.together(_load_share, path_on_rank(path, problem), problem, kind)
    stamps = problem.space.gather((saved["iterations"], repr(saved["fun"]), saved["status"]))
    if len(set(stamps)) > 1:
        # The job died while its ranks wrote. Their slices still make a good place to start.
        message = "The ranks saved their shares at different iterations."
        saved.update(fun=math.nan, status=Status.INTERRUPTED, message=message)
    elif difference := _changed_value(saved, problem):
        raise ValueError(f"{path} was saved from a different problem: {difference}")
    return kind(**saved)


def _load_share(path: str, problem: Problem, kind: type) -> Fields:
    saved, signature = _load_file(path, kind), signature_of(problem)
    saved_on = 1 if saved["share"] is None else saved["share"].ranks
    ranks = 1 if problem.comm is None else problem.comm.size
    if saved_on != ranks:
        raise ValueError(f"{path} was saved on {saved_on} ranks, and cannot be read on {ranks}")
    if saved["signature"] != harmless(signature):
        raise ValueError(
            f"{path} was saved from a different problem: "
            f"it is of '{saved['signature']}', not of '{signature}'"
        )
    return saved


def _load_file(path: FilePath, kind: type) -> Fields:
    with open(path, "rb") as file:
        try:
            header, arrays = _read(file)
            saved = _assemble(header, arrays, kind) if header["version"] <= VERSION else None
        except Exception as error:  # the decoders of zip, npy and JSON raise a dozen kinds
            raise ValueError(f"{path} is damaged, or is not a saved result") from error
    if saved is None:
        raise ValueError(
            f"{path} has format version {header['version']}, but this largepen reads only up to "
            f"version {VERSION}; upgrade it"
        )
    return saved


def _read(file: BinaryIO) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        assert archive.zip is not None
        _check_sizes(archive.zip, os.fstat(file.fileno()).st_size)
        if archive.zip.testzip() is not None:
            raise ValueError("a checksum is wrong")
        arrays = dict(archive)
    header = json.loads(arrays["header"].item(), object_hook=_harmless_texts)
    if header["format"] != FORMAT:
        raise ValueError("the header is of another format")
    return header, arrays


def _harmless_texts(entries: Fields) -> Fields:
    def cleaned(value: Any) -> Any:
        if isinstance(value, list):
            return [cleaned(each) for each in value]
        return harmless(value) if isinstance(value, str) else value

    return {name: cleaned(value) for name, value in entries.items()}


def _check_sizes(archive: ZipFile, size: int) -> None:
    """Refuse, before anything is inflated or allocated, what a file of that size cannot hold."""
    if is_suspect(sum(member.file_size for member in archive.infolist()), size):
        raise ValueError("it inflates too far")
    for member in archive.infolist():
        with archive.open(member) as stream:
            first = np.lib.format.read_magic(stream) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0
                if first
                else np.lib.format.read_array_header_2_0
            )
            shape, _, kind = read(stream)
        if math.prod(shape) * max(kind.itemsize, 1) > member.file_size:
            raise ValueError(f"{member.filename} is shorter than its shape")


def _assemble(header: dict[str, Any], arrays: dict[str, np.ndarray], kind: type) -> Fields:
    x, y, z = (arrays[name].astype(float, casting="equiv") for name in VECTORS)
    if x.ndim != 1 or y.ndim != 1 or z.shape != x.shape:
        raise ValueError("the vectors have the wrong shapes")
    names = [name for name in COLUMNS if name not in LATER_COLUMNS or f"history_{name}" in arrays]
    rows = zip(*(arrays[f"history_{name}"].tolist() for name in names), strict=True)
    history = [Iteration(**dict(zip(names, row, strict=True))) for row in rows]
    values = {field.name: header[field.name] for field in fields(kind) if field.name in header}
    values["x_scale"] = arrays.get("x_scale")
    values["quasi_newton"] = {
        name.removeprefix(MEMORY): array.astype(float, casting="equiv", copy=False)
        for name, array in arrays.items()
        if name.startswith(MEMORY)
    } or None
    values["status"] = Status(header["status"])
    values["evaluations"] = Evaluations(**header["evaluations"])
    values["attempts"] = [AttemptSummary(**each) for each in header.get("attempts", [])]
    if found := header.get("conflict"):
        members, lower, upper = (tuple(found[name]) for name in ("rows", "lower", "upper"))
        values["conflict"] = Conflict(members, lower, upper, found["irreducible"])
    values["share"] = Share(**header["share"]) if header.get("share") else None
    if shapes := header.get("matrix_shapes"):
        flat = arrays["matrix_multipliers"].astype(float, casting="equiv")
        parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        values["matrix_multipliers"] = list(map(np.reshape, parts, shapes))
    return kind(x=x, y=y, z=z, history=history, **values).__getstate__()


def _changed_value(saved: Fields, problem: Problem) -> str:
    """How the problem's values differ from those behind the result, or nothing."""
    if not math.isfinite(saved["fun"]):
        return ""
    space, x = problem.space, saved["x"]
    fun, c = problem.sense * problem.objective(x), space.together(problem.constraints, x)
    violation = space.max(np.maximum(problem.c_lower - c, c - problem.c_upper).max(initial=0.0))
    violation = max(violation, matrix_violation(problem, x))
    for name, then, now, floor in (
        ("objective", saved["fun"], fun, VALUE_TOLERANCE**2),
        ("violation", saved["violation"], violation, VALUE_TOLERANCE),
    ):
        if not math.isclose(then, now, rel_tol=VALUE_TOLERANCE, abs_tol=floor):
            return f"the {name} at its point was {then:.9g}, and is now {now:.9g}"
    return ""
