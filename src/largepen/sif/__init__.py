"""A reader for the Standard Input Format of the CUTEst collection."""

from largepen.sif.errors import SIFError
from largepen.sif.reader import read_sif

__all__ = ["SIFError", "read_sif"]
