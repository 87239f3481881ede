"""Sparse symmetric systems on a fixed pattern, by PETSc or SciPy."""
