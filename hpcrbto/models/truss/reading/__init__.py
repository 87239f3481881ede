"""From a job's tables to a `Truss`, and the checks that refuse one which cannot stand. `build` calls them in turn."""
