"""AMPL's .nl files, which Pyomo and JuMP write too, and the .sol files that answer them.

The formats are those of D. M. Gay, "Writing .nl Files" and "Hooking Your Solver to AMPL".
"""

from largepen.nl.errors import NLError
from largepen.nl.reader import read_nl

__all__ = ["NLError", "read_nl"]
