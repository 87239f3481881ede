"""Cholesky's method by LAPACK, in a band or in full. On ground structures the factor fills its band anyway."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hpcrbto.arrays import Array, IntArray
from hpcrbto.linalg.interface import NotPositiveDefinite, Solver
from hpcrbto.linalg.pattern import Pattern
from hpcrbto.parallel.team import Team


@dataclass(frozen=True)
class Band:
    order: IntArray  # the unknown in each position
    rows: IntArray  # the pattern's entries in that order, in the lower triangle
    columns: IntArray
    width: int  # diagonals below the main one

    @classmethod
    def of(cls, pattern: Pattern) -> "Band":
        """The narrower of the given order and the reverse Cuthill-McKee one."""
        orders = [np.arange(pattern.size)]
        if pattern.size:
            orders.append(reverse_cuthill_mckee(pattern.graph(), symmetric_mode=True))
        return min((cls._ordered(pattern, order) for order in orders), key=lambda band: band.width)

    @classmethod
    def _ordered(cls, pattern: Pattern, order: IntArray) -> "Band":
        position = np.argsort(order)
        first, second = position[pattern.rows], position[pattern.columns]
        rows, columns = np.maximum(first, second), np.minimum(first, second)
        return cls(order, rows, columns, int((rows - columns).max(initial=0)))

    @property
    def operations(self) -> float:
        return self.width**2 * (len(self.order) - 2 * self.width / 3)


class LapackSolver(Solver):
    """Every rank factorises the whole matrix."""

    def __init__(self, pattern: Pattern, band: Band, team: Team) -> None:
        self.size = pattern.size
        self._pattern, self._order, self._team = pattern, band.order, team
        self._dense = self.size < 3 * band.width or self.size <= 128  # full storage has the faster kernels
        self.name = "dense LAPACK" if self._dense else "banded LAPACK"
        self._height = self.size if self._dense else band.width + 1
        self._places = band.columns * self._height + (band.rows if self._dense else band.rows - band.columns)
        self._factor: Array = np.zeros((0, 0))

    def factorise(self, values: Array) -> None:
        entries = self._team.sum(self._pattern.add_up(values))
        if not np.isfinite(entries).all():
            raise NotPositiveDefinite("the matrix is not finite")
        if not self.size:
            return
        stored = np.zeros(self._height * self.size)
        stored[self._places] = entries
        matrix = stored.reshape(self.size, self._height).T
        if self._dense:
            self._factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1, clean=0)
        else:
            self._factor, failed = lapack.dpbtrf(matrix, lower=1, overwrite_ab=1)
        if self._team.max(float(failed)):
            raise NotPositiveDefinite("a pivot is not positive")

    def _solve(self, right: Array) -> Array:
        substitute = lapack.dpotrs if self._dense else lapack.dpbtrs
        solution = np.empty(right.shape)
        solution[self._order] = substitute(self._factor, right[self._order], lower=1, overwrite_b=1)[0]
        return solution
