"""One stiffness matrix, assembled with the bars split over the group's ranks."""

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.linalg.interface import NotPositiveDefinite
from hpcrbto.models.truss.statics.skeleton import Skeleton
from hpcrbto.parallel.team import share


class Stiffness:
    """It borrows the skeleton's solver, and factorises again if another matrix has used that since.

    A spring at each of `pins` takes the mechanisms out. It carries nothing unless a load excites one.
    """

    def __init__(self, skeleton: Skeleton, stiffness: Array, cosines: Array, pins: IntArray) -> None:
        self._skeleton, self._stiffness, self._cosines, self._pins = skeleton, stiffness, cosines, pins
        self._token = object()
        self._singular = False

    def solve(self, loads: Array) -> Array:
        """For (size, k); NaN if the matrix cannot be factorised. Collective."""
        if self._skeleton.factorised is not self._token:
            self._factorise()
        try:
            return np.full(loads.shape, np.nan) if self._singular else self._skeleton.solver.solve(loads)
        except NotPositiveDefinite:
            return np.full(loads.shape, np.nan)

    def _factorise(self) -> None:
        skeleton = self._skeleton
        mine = share(len(skeleton.bars), skeleton.team)
        springs = np.zeros(skeleton.size)
        if skeleton.team.rank == 0:
            springs[self._pins] = spring_of(self._stiffness)
        skeleton.factorised = self._token
        try:
            skeleton.solver.factorise(skeleton.values(self._stiffness[mine], self._cosines[mine], springs))
        except NotPositiveDefinite:
            self._singular = True


def spring_of(stiffness: Array) -> Array:
    """Any stiffness would do; that of a typical bar keeps the matrix well scaled."""
    return stiffness.mean(axis=0)
