"""Plane stress and plane strain on dolfinx and PETSc."""
