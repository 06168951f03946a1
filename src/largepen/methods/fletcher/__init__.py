"""Fletcher's smooth exact penalty."""

from largepen.methods.fletcher.loop import solve_fletcher

__all__ = ["solve_fletcher"]
