"""Von Mises plasticity and limit analysis on the continuum model."""
