"""The gallery problems that can be spread over MPI ranks; see `largepen.gallery.load`."""

from largepen.gallery.distributed.control import control2d, control3d

__all__ = ["control2d", "control3d"]
