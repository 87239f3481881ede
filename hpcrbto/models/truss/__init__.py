"""Pin-jointed trusses in two and three dimensions. Inside this package, samples run along the last axis."""
