"""Geometry, stiffness, responses and their derivatives: what `superposed`, `batched` and `perturbation` share."""
