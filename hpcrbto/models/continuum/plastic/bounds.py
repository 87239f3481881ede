"""Settles on which side of a limit a convex, even, homogeneous function lies, from few evaluations.

The collapse ratio is such a function of the load patterns' coefficients. Each solved load gives a point of the safe
set, and the set holds their convex hull; each mechanism gives a half-space that holds the set. A load is solved only
if it falls between the two. The bounds decide only with room to spare, so every answer is the one that solving that
load would give, whichever loads were solved before.
"""

from collections.abc import Callable

import numpy as np

from hpcrbto.arrays import Array, BoolArray

MAX_DIMENSION = 4  # beyond it, a hull has too many facets and settles too few loads
_ROOM = 1e-5  # ten times the tolerance of a limit analysis
_BLOCK = 1 << 14


class ConvexBounds:
    def __init__(self, solve: Callable[[Array], tuple[float, Array]], dimension: int) -> None:
        """`solve` gives the function and its gradient at one point."""
        self._solve = solve
        self._points = np.zeros((0, dimension))  # where the function is 1
        self._slopes = np.zeros((1, dimension))
        self._facets = np.zeros((1, dimension))
        self._across = np.eye(dimension)  # projects on what the points do not span

    def exceeds(self, points: Array, limits: Array) -> BoolArray:
        """Whether the function is above `limits` (n,) at `points` (n, dimension)."""
        blocks = range(0, max(len(points), 1), _BLOCK)
        return np.concatenate([self._settle(points[at : at + _BLOCK], limits[at : at + _BLOCK]) for at in blocks])

    def _settle(self, points: Array, limits: Array) -> BoolArray:
        above = ~(np.isfinite(points).all(axis=1) & (limits > 0))
        open_rows = np.flatnonzero(~above)
        while len(open_rows):
            lower, upper = (bound / limits[open_rows] for bound in self._bounds(points[open_rows]))
            above[open_rows[lower > 1 + _ROOM]] = True
            doubt = np.minimum(1 + _ROOM - lower, upper - 1 + _ROOM)
            open_rows, doubt = open_rows[doubt >= 0], doubt[doubt >= 0]
            if len(open_rows):
                row = open_rows[np.argmax(doubt)]
                above[row] = self._learn(points[row]) > limits[row]
                same = (points[open_rows] == points[row]).all(axis=1) & (limits[open_rows] == limits[row])
                above[open_rows[same]] = above[row]
                open_rows = open_rows[~same]
        return above

    def _bounds(self, points: Array) -> tuple[Array, Array]:
        lower = np.abs(self._slopes @ points.T).max(axis=0)
        upper = np.abs(self._facets @ points.T).max(axis=0)
        outside = np.abs(self._across @ points.T).max(axis=0) > 1e-12 * np.abs(points).max(axis=1)
        return lower, np.where(outside, np.inf, upper)

    def _learn(self, point: Array) -> float:
        value, slope = self._solve(point)
        if not 0 < value < np.inf:
            return value
        self._slopes = np.vstack([self._slopes, slope])
        if len(point) <= MAX_DIMENSION:
            self._points = np.vstack([self._points, point / value])
            self._wrap_hull()
        return value

    def _wrap_hull(self) -> None:
        from scipy.spatial import ConvexHull

        whitened, sizes, axes = np.linalg.svd(self._points, full_matrices=False)
        rank = int(np.sum(sizes > 1e-7 * sizes[0]))
        whitened, whiten = whitened[:, :rank], axes[:rank] / sizes[:rank, None]
        self._across = np.eye(axes.shape[1]) - axes[:rank].T @ axes[:rank]
        if rank == 1:
            self._facets = whiten / np.abs(whitened).max()
        else:
            planes = ConvexHull(np.vstack([whitened, -whitened]), qhull_options="QJ").equations
            self._facets = (planes[:, :-1] / -planes[:, -1:]) @ whiten
