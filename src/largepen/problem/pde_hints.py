"""What a user may tell the solver about a PDE-constrained problem."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PDEHints:
    """Structure of a PDE-constrained problem."""
