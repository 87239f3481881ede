"""The job file: its schema, its expressions and its error messages."""
