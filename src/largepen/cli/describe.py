"""``largepen info``, ``list`` and ``check``."""

import math
from argparse import Namespace
from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse

import largepen
from largepen.arrays import Vector
from largepen.cli.loading import in_gallery, load_problem
from largepen.cli.strict_json import print_json
from largepen.problem.conversion import is_operator
from largepen.problem.problem import Problem
from largepen.problem.semidefinite.matrices import matrix_violation


def run_list(arguments: Namespace) -> bool:
    gallery = largepen.gallery
    entries: list[dict[str, Any]] = [
        {
            "name": name,
            "description": gallery.description(name),
            "parameters": gallery.parameters(name),
        }
        for name in gallery.names()
    ]
    if arguments.json:
        print_json(entries)
        return True
    width = max(len(entry["name"]) for entry in entries) + 2
    for entry in entries:
        print(f"{entry['name']:<{width}}{entry['description']}")
        print(f"{'':<{width}}{_settings(entry['parameters'])}")
    return True


def run_check(arguments: Namespace) -> bool:
    problem = load_problem(arguments)
    report = largepen.check_derivatives(problem, seed=arguments.seed)
    diagnosis = largepen.diagnose(problem)
    if arguments.json:
        checks = [asdict(check) for check in report.checks]
        print_json({"ok": report.ok, "checks": checks, "diagnosis": vars(diagnosis)})
    else:
        print(report, diagnosis, sep="\n\n")
    return report.ok


def run_info(arguments: Namespace) -> bool:
    problem = load_problem(arguments)
    facts = _facts(problem)
    if in_gallery(arguments.problem):
        facts["parameters"] = largepen.gallery.parameters(
            arguments.problem, **dict(arguments.param)
        )
    if arguments.json:
        print_json(facts)
        return True
    rows = {
        "name": problem.name,
        "variables": _total(problem.n, facts["variables"]),
        "constraints": _total(problem.m, facts["constraints"]),
        "matrices": ", ".join(f"{k:,} of order {o}" for o, k in facts["matrix_orders"].items()),
        "jacobian": _matrix_text(facts["jacobian"]) if problem.m else "",
        "hessian": _matrix_text(facts["hessian"]),
        "structure": _counts(facts["structure"]),
        "at the start": "objective {objective:.10g}, violation {violation:.3g}".format(
            **facts["start"]
        ),
        "parameters": _settings(facts["parameters"]) or "none",
    }
    print("\n".join(f"{label:<14}{text}" for label, text in rows.items() if text))
    return True


def _facts(problem: Problem) -> dict[str, Any]:
    x = np.clip(problem.x0, problem.lower, problem.upper)
    with np.errstate(all="ignore"):
        f, c = problem.objective(x), problem.constraints(x)
        violation = np.maximum(problem.c_lower - c, c - problem.c_upper).max(initial=0.0)
        violation = max(violation, matrix_violation(problem, x))
        exact = "hessian" in problem.provided
        return {
            "name": problem.name,
            "n": problem.n,
            "m": problem.m,
            "variables": _bound_kinds(problem.lower, problem.upper, "fixed"),
            "constraints": _bound_kinds(problem.c_lower, problem.c_upper, "equality"),
            "matrix_orders": _matrix_orders(problem),
            "jacobian": _matrix_facts(problem.jacobian(x)),
            "hessian": _matrix_facts(problem.hessian(x, np.ones(problem.m)) if exact else None),
            "structure": getattr(problem, "structure", {}),
            "start": {"objective": problem.sense * f, "violation": violation},
            "parameters": getattr(problem, "parameters", {}),
        }


def _matrix_orders(problem: Problem) -> dict[int, int]:
    """How many matrix inequalities there are of each order."""
    counts: Counter[int] = Counter()
    for matrix in problem.matrix_constraints:
        counts[matrix.shape[-1]] += math.prod(matrix.shape[:-2])
    return dict(sorted(counts.items(), reverse=True))


def _bound_kinds(lower: Vector, upper: Vector, equal: str) -> dict[str, int]:
    below, above = np.isfinite(lower), np.isfinite(upper)
    kinds = {
        equal: lower == upper,
        "free": ~below & ~above,
        "bounded below": below & ~above,
        "bounded above": above & ~below,
        "two-sided": below & above & (lower < upper),
    }
    return {kind: int(mask.sum()) for kind, mask in kinds.items()}


def _matrix_facts(matrix: Any) -> dict[str, Any]:
    if matrix is None or is_operator(matrix):
        return {"kind": "approximated" if matrix is None else "operator", "entries": None}
    if scipy.sparse.issparse(matrix):
        return {"kind": "sparse", "entries": matrix.nnz}
    return {"kind": "dense", "entries": matrix.size}


def _matrix_text(facts: dict[str, Any]) -> str:
    return facts["kind"] + ("" if facts["entries"] is None else f", {facts['entries']:,} entries")


def _total(total: int, kinds: dict[str, int]) -> str:
    return f"{total:,} ({_counts(kinds)})" if total else "none"


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)


def _settings(parameters: dict[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in parameters.items())
