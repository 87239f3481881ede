"""Meshes, grids, ground structures and selectors."""
