"""Evaluations for a pilot that adapts as it goes. Every rank holds all its points, and the pool shares the work."""

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.probability.streams import generator, normals
from hpcrbto.reliability.interface import LimitState, Request
from hpcrbto.reliability.sampling.blocks import shared
from hpcrbto.reliability.sampling.events import levels, spreads
from hpcrbto.reliability.sampling.sampler import target_pf

_MOST_VALUES = 1 << 23


def particles(limit_state: LimitState, request: Request, evaluations: float) -> int:
    """The size of one of a pilot's samples, when it may take `evaluations`. A finer `cov` must see rarer regions."""
    wanted = np.clip(0.03 / request.cov**3, 300, 4000)
    return max(int(min(wanted, evaluations, _MOST_VALUES / max(limit_state.dimension, 1))), 1)


def proposals(source: np.random.Generator, points: Array, step: Array | float) -> Array:
    """A move that keeps the standard normal distribution, so that it is refused only for leaving a region.

    This is the conditional sampling of Papaioannou et al. 2015, whose acceptance does not fall with the dimension.
    """
    moved = normals(source, *points.shape)
    moved *= step
    moved += np.sqrt(1 - step * step) * points
    return moved


class Scout:
    """Counts what it spends. A level is a margin over its column's spread, so that it is in no one's units."""

    def __init__(self, limit_state: LimitState, request: Request, purpose: str, evaluations: int) -> None:
        self.limit_state, self.limit = limit_state, evaluations
        self.target = target_pf(request)
        self.source = generator(request.seed, f"{request.purpose}/{purpose}")
        self.spent = 0
        self.scales: Array = np.ones(limit_state.modes.columns)
        self._first_sample = self.normals(0)
        self._worst_levels: Array = np.zeros(0)
        self._worst_rows: IntArray = np.zeros(0, int)
        count = min(evaluations // 10, 256 if limit_state.modes.columns > 1 else 8)
        if count >= 2:
            self._first_sample = self.normals(count)
            margins = np.concatenate(shared(limit_state, limit_state.margins, self._first_sample))
            self.spent, self.scales = count, spreads(margins)
            scaled = levels(margins, self.scales)
            scaled[np.isneginf(scaled)] = np.inf  # a point with no slope is no use as a start
            self._worst_rows, self._worst_levels = scaled.argmin(axis=0), scaled.min(axis=0)

    @property
    def left(self) -> int:
        return self.limit - self.spent

    def normals(self, count: int) -> Array:
        return normals(self.source, count, self.limit_state.dimension)

    def starts(self, columns: IntArray) -> tuple[Array, IntArray]:
        """The point of the first sample at which each column came nearest to failing, the nearest column first."""
        if not len(self._worst_levels):
            return self._first_sample, columns[:0]
        ranked = columns[np.argsort(self._worst_levels[columns], kind="stable")]
        ranked = ranked[: max(_MOST_VALUES // self.limit_state.dimension, 1)]
        return self._first_sample[self._worst_rows[ranked]], ranked

    def lowest(self, points: Array, columns: IntArray) -> tuple[Array, IntArray]:
        """The least level among `columns` at each point, and the column that has it."""

        def piece(part: Array) -> tuple[Array, IntArray]:
            scaled = levels(self.limit_state.margins(part)[:, columns], self.scales[columns])
            which = scaled.argmin(axis=1)
            return scaled[np.arange(len(part)), which], columns[which]

        self.spent += len(points)
        least, which = zip(*shared(self.limit_state, piece, points), strict=True)
        return np.concatenate(least), np.concatenate(which)
