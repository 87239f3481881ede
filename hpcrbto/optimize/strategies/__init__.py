"""The ways of coupling an optimiser to a reliability method: one module each, listed in `table`."""
