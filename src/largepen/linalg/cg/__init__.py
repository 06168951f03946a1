"""Conjugate gradients on the condensed system, and its preconditioners."""

from largepen.linalg.cg.iteration import Exit, Region, conjugate_gradients

__all__ = ["Exit", "Region", "conjugate_gradients"]
