"""The ranks that the launcher started."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hpcrbto.parallel.team import Team


def limit_threads() -> None:
    """One BLAS thread for each rank, unless the user says otherwise. Call it before NumPy loads."""
    if not any(name in os.environ for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")):
        os.environ["OMP_NUM_THREADS"] = "1"


def start_world() -> "Team":
    from hpcrbto.parallel.team import Alone, mpi_installed, own_team

    if not mpi_installed():
        return Alone()
    from mpi4py import MPI

    return own_team(MPI.COMM_WORLD)
