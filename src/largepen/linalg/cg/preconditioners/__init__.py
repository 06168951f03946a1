"""Preconditioners of ``H + D + J^T W J``, and the choice among them."""

from collections.abc import Callable
from typing import Any

from largepen.linalg.augmented import Work
from largepen.linalg.cg.preconditioners.base import Preconditioner
from largepen.linalg.cg.preconditioners.cholesky import Cholesky
from largepen.linalg.cg.preconditioners.diagonal import Diagonal, Identity
from largepen.linalg.cg.preconditioners.external import Multigrid, UserPreconditioner
from largepen.linalg.cg.preconditioners.limited_memory import LimitedMemory
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.space import Space

__all__ = ["Preconditioner", "choose_preconditioner"]

MAX_MEMORY_SIZE = 50_000  # beyond it, the few pairs that fit do not repay their memory traffic


def choose_preconditioner(
    choice: Any, hessian: Matrix, jacobian: Matrix, space: Space, work: Work
) -> Preconditioner:
    """The preconditioner that the option `choice` asks for, given what kind H and J are."""
    if isinstance(choice, Preconditioner):
        return choice
    if not isinstance(choice, str):
        return UserPreconditioner(choice, space)
    has_entries = not space.distributed and (
        isinstance(hessian, SparseMatrix)
        or (isinstance(jacobian, SparseMatrix) and jacobian.shape[0] > 0)
    )
    if choice == "auto" and has_entries:
        choice = "cholesky"
    elif choice == "auto":
        choice = "limited-memory" if space.sum(hessian.shape[0]) <= MAX_MEMORY_SIZE else "diagonal"
    plain: dict[str, Callable[[Space], Preconditioner]] = {
        "none": Identity,
        "diagonal": Diagonal,
        "limited-memory": LimitedMemory,
    }
    if choice in plain:
        return plain[choice](space)
    if not has_entries:
        raise ValueError(
            f"preconditioner={choice!r} needs matrix entries, but the derivatives are operators: "
            "use 'limited-memory', 'diagonal' or your own"
        )
    return Multigrid(space) if choice == "multigrid" else Cholesky(space, work, choice == "band")
