"""PDE-constrained problems on the unit square or cube, with `k` grid points a side."""

from largepen.gallery.pde.control import (
    boundary_control,
    control2d,
    control3d,
    convection_control,
    heat_control,
    state_constrained,
)
from largepen.gallery.pde.inverse import inverse_coefficient

__all__ = [
    "boundary_control",
    "control2d",
    "control3d",
    "convection_control",
    "heat_control",
    "inverse_coefficient",
    "state_constrained",
]
