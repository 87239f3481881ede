"""Reliability-based topology and design optimisation under MPI."""
