"""Chooses an unbiased method."""

from hpcrbto.reliability.mcs import Options, estimate

__all__ = ["Options", "estimate"]
