"""The quantile by a rule that takes the probability from the distance to the limit surface along fixed rays.

Along a ray that distance is the root of a quadratic. The mean load must be safe.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit

from hpcrbto.arrays import Array
from hpcrbto.optimize.compliance.imhof import ExactQuantile
from hpcrbto.optimize.compliance.quantile import Expansion, level_with_tail

_RELATIVE_STEP = 1e-7
_FAR = 1e3  # a radius with no probability beyond it, for rays along which the load never grows


class Rule(Protocol):
    @property
    def directions(self) -> Array: ...

    def probability(self, radii: Array) -> tuple[float, Array]:
        """The probability beyond these radii, and its derivative in each."""


def radii(directions: Array, flexibility: Array, level: float) -> tuple[Array, Array]:
    """Where the compliance reaches `level` on each ray, and its slope there."""
    room = level - flexibility[0, 0]
    curvatures = np.maximum(((directions @ flexibility[1:, 1:]) * directions).sum(axis=1), 0)
    slopes = directions @ flexibility[0, 1:]
    roots = np.sqrt(slopes**2 + curvatures * room)
    return room / np.maximum(slopes + roots, room / _FAR), 2 * np.maximum(roots, room / _FAR)


@dataclass(frozen=True)
class Capped:
    """A rule whose radii end at `cap`. An optimum often sits on that corner, so it is rounded off, to the safe side."""

    rule: Rule
    cap: float
    rounding: float  # in radius

    @property
    def directions(self) -> Array:
        return self.rule.directions

    def probability(self, radii: Array) -> tuple[float, Array]:
        room = (self.cap - radii) / self.rounding
        beyond, derivatives = self.rule.probability(self.cap - self.rounding * np.logaddexp(0, room))
        return beyond, derivatives * expit(room)


@dataclass(frozen=True)
class RayQuantile:
    rule: Rule
    pf: float

    def value(self, flexibility: Array) -> float:
        def tail(level: float) -> tuple[float, float]:
            distances, slopes = radii(self.rule.directions, flexibility, level)
            beyond, derivatives = self.rule.probability(distances)
            return beyond, -float((derivatives / slopes).sum())

        at_mean = float(flexibility[0, 0])
        guess = max(ExactQuantile(self.pf).value(flexibility), at_mean + 1e-3 * float(np.trace(flexibility[1:, 1:])))
        return level_with_tail(tail, self.pf, at_mean, guess)

    def expansion(self, flexibility: Array) -> Expansion:
        level = self.value(flexibility)
        gradient = self._gradient(flexibility, level)
        return Expansion(level, gradient, lambda: self._hessian(flexibility, level, gradient))

    def _hessian(self, flexibility: Array, level: float, gradient: Array) -> Array:
        """A rule has first derivatives only: these are differences, along the surface of equal tail."""
        size, scales = len(flexibility), np.sqrt(np.maximum(np.diag(flexibility), 0))
        hessian = np.zeros((size,) * 4)
        for row, column in zip(*np.triu_indices(size), strict=True):
            if step := _RELATIVE_STEP * scales[row] * scales[column]:
                change = np.zeros((size, size))
                change[row, column] += step / 2
                change[column, row] += step / 2
                moved = self._gradient(flexibility + change, level + float(np.vdot(gradient, change)))
                hessian[row, column] = hessian[column, row] = (moved - gradient) / step
        return (hessian + hessian.transpose(2, 3, 0, 1)) / 2

    def _gradient(self, flexibility: Array, level: float) -> Array:
        distances, slopes = radii(self.rule.directions, flexibility, level)
        weights = self.rule.probability(distances)[1] / slopes
        points = np.column_stack([np.ones(len(distances)), distances[:, None] * self.rule.directions])
        return (points.T * weights) @ points / weights.sum()
