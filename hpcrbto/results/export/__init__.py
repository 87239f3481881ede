"""The design in other programs' formats."""
