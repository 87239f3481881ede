"""Settles on which side of a limit a convex, even, homogeneous function lies, from few evaluations.

The collapse ratio is such a function of the load patterns' coefficients. Each solved load gives a point of the safe
set, and the set holds their convex hull; each mechanism gives a half-space that holds the set. A load is solved only
if it falls between the two. The bounds decide only with room to spare, so every answer is the one that solving that
load would give, whichever loads were solved before.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array, BoolArray

MAX_DIMENSION = 4  # beyond it, a hull has too many facets and settles too few loads
_ROOM = 1e-5  # ten times the tolerance of a limit analysis
_BLOCK = 1 << 14
_KEPT_AT = (4, 16, 64)  # solved points


@dataclass(frozen=True)
class _Fence:
    slopes: Array
    facets: Array
    across: Array  # the directions that the solved points do not span

    def bounds(self, points: Array, limits: Array) -> tuple[Array, Array]:
        """From below and above, of the function over the limits."""
        lower, upper = (np.abs(planes @ points.T).max(axis=0) / limits for planes in (self.slopes, self.facets))
        if len(self.across):
            upper[np.abs(self.across @ points.T).max(axis=0) > 1e-12 * np.abs(points).max(axis=1)] = np.inf
        return lower, upper


class ConvexBounds:
    def __init__(self, solve: Callable[[Array], tuple[float, Array]], dimension: int) -> None:
        """`solve` gives the function and its gradient at one point."""
        self._solve = solve
        self._points = np.zeros((0, dimension))  # where the function is 1
        self._fence = _Fence(np.zeros((1, dimension)), np.zeros((1, dimension)), np.eye(dimension))
        self._earlier: list[_Fence] = []  # with few facets, and yet good enough for most loads

    def exceeds(self, points: Array, limits: Array) -> BoolArray:
        """Whether the function is above `limits` (n,) at `points` (n, dimension)."""
        blocks = range(0, max(len(points), 1), _BLOCK)
        return np.concatenate([self._settle(points[at : at + _BLOCK], limits[at : at + _BLOCK]) for at in blocks])

    def _settle(self, points: Array, limits: Array) -> BoolArray:
        above = ~(np.isfinite(points).all(axis=1) & (limits > 0))
        open_rows, earlier = np.flatnonzero(~above), self._earlier[::-1]
        while len(open_rows):
            fence = earlier.pop() if earlier else self._fence
            lower, upper = fence.bounds(points[open_rows], limits[open_rows])
            above[open_rows[lower > 1 + _ROOM]] = True
            doubt = np.minimum(1 + _ROOM - lower, upper - 1 + _ROOM)
            open_rows, doubt = open_rows[doubt >= 0], doubt[doubt >= 0]
            if len(open_rows) and fence is self._fence:
                row = open_rows[np.argmax(doubt)]
                above[row] = self._learn(points[row]) > limits[row]
                same = (points[open_rows] == points[row]).all(axis=1) & (limits[open_rows] == limits[row])
                above[open_rows[same]] = above[row]
                open_rows = open_rows[~same]
        return above

    def _learn(self, point: Array) -> float:
        value, slope = self._solve(point)
        if 0 < value < np.inf:
            if len(self._points) in _KEPT_AT:
                self._earlier.append(self._fence)
            self._points = np.vstack([self._points, point / value])
            self._fence = _Fence(np.vstack([self._fence.slopes, slope]), *_hull(self._points))
        return value


def _hull(points: Array) -> tuple[Array, Array]:
    """The facets around the points and their opposites, and the directions that they do not span."""
    from scipy.spatial import ConvexHull

    padded = np.vstack([points, np.zeros((points.shape[1],) * 2)])  # so that there is an axis for each direction
    whitened, sizes, axes = np.linalg.svd(padded, full_matrices=False)
    rank = int(np.sum(sizes > 1e-7 * sizes[0]))
    whitened, whiten = whitened[: len(points), :rank], axes[:rank] / sizes[:rank, None]
    if rank == 1:
        return whiten / np.abs(whitened).max(), axes[rank:]
    planes = ConvexHull(np.vstack([whitened, -whitened]), qhull_options="QJ").equations
    return (planes[:, :-1] / -planes[:, -1:]) @ whiten, axes[rank:]
