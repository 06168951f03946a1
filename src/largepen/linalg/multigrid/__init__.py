"""Solve the augmented system of a PDE-constrained problem in work proportional to its size."""

from largepen.linalg.multigrid.coupled import CoupledMultigrid
from largepen.linalg.multigrid.matching import MatchedSolves
from largepen.linalg.multigrid.modes import Geometry
from largepen.linalg.multigrid.preconditioner import BlockPreconditioner
from largepen.linalg.multigrid.reordering import Renumbered, Renumbering, is_scattered
from largepen.linalg.multigrid.saddle import SaddleMultigrid
from largepen.linalg.multigrid.solver import Effort, MultigridSolver
from largepen.linalg.multigrid.split import Split, find_split, paired_split
from largepen.linalg.multigrid.width import front_width

__all__ = [
    "BlockPreconditioner",
    "CoupledMultigrid",
    "Effort",
    "Geometry",
    "MatchedSolves",
    "MultigridSolver",
    "Renumbered",
    "Renumbering",
    "SaddleMultigrid",
    "Split",
    "find_split",
    "front_width",
    "is_scattered",
    "paired_split",
]
