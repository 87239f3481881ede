"""What the sampling methods share: tallies, their runs over a pool, and the search for failure regions."""
