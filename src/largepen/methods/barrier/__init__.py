"""The primal-dual barrier method."""

from largepen.methods.barrier.loop import solve_barrier

__all__ = ["solve_barrier"]
