"""Which points of a block fail, and in which events, by the cheapest route that the model offers."""

from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.reliability.interface import LimitState
from hpcrbto.reliability.intervals import Undefined
from hpcrbto.reliability.sampling.blocks import cached_rows
from hpcrbto.reliability.sampling.events import Events, failing_rows, lowest
from hpcrbto.reliability.sampling.sensitivity import Kept
from hpcrbto.reliability.sampling.tally import Nearest, Tally

_FEWEST_SIFTED = 64


@dataclass(frozen=True)
class Failures:
    rows: IntArray
    counts: Array  # (rows, events)
    undefined: BoolArray  # (rows,) whether a margin is NaN

    @classmethod
    def of(cls, events: Events, margins: Array) -> "Failures":
        rows = failing_rows(margins)
        margins = margins[rows]
        return cls(rows, events.counts(~(margins >= 0)), np.isnan(lowest(margins)))

    @classmethod
    def by_signs(cls, limit_state: LimitState, events: Events, points: Array) -> "Failures":
        signs = limit_state.screened or limit_state.margins
        if limit_state.suspects is None or len(points) < _FEWEST_SIFTED:
            return cls.of(events, signs(points))
        suspects = limit_state.suspects(points)
        if not len(suspects):
            return cls(suspects, np.zeros((0, events.count)), np.zeros(0, bool))
        groups = np.array_split(suspects, -(-len(suspects) // cached_rows(limit_state)))
        parts = [cls.of(events, signs(points[group])) for group in groups]
        return cls(
            np.concatenate([group[part.rows] for group, part in zip(groups, parts, strict=True)]),
            np.concatenate([part.counts for part in parts]),
            np.concatenate([part.undefined for part in parts]),
        )

    def tally(self, count: int, failing: Array, weights: Array, kept: tuple[Kept, ...]) -> Tally:
        """Of `count` samples that are each a unit, given the points that fail and their weights."""
        undefined = Undefined.of(failing, self.undefined, count, weights)
        return Tally.of(count, count, self.counts * weights[:, None], Nearest.of(failing, self.counts), undefined, kept)
