"""Laying out material on a mesh: from a field of densities to a structure of solid cells."""
