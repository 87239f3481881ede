"""Cholesky's method on the fronts of a nested dissection (George 1973; Duff and Reid 1983), for plane meshes."""
