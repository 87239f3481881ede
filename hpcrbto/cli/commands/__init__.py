"""One module for each command, with `add_arguments(parser)` and `execute(arguments, world)`.

They import the solver inside `execute`, so that `--help` answers at once.
"""
