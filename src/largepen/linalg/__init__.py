"""Vectors, matrices, Krylov methods, factorisations and preconditioners."""
