"""Which points of a block fail, and in which events, by the cheapest route that the model offers."""

from dataclasses import dataclass, replace

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.reliability.interface import LimitState
from hpcrbto.reliability.intervals import Undefined
from hpcrbto.reliability.sampling.blocks import cached_rows
from hpcrbto.reliability.sampling.events import Events, failing_rows

_FEWEST_SIFTED = 64


@dataclass(frozen=True)
class Failures:
    rows: IntArray
    counts: Array  # (rows, events)
    undefined: Undefined

    @classmethod
    def of(cls, events: Events, points: Array, margins: Array) -> "Failures":
        rows = failing_rows(margins)
        margins = margins[rows]
        undefined = replace(Undefined.of(points[rows], margins), among=len(points))
        return cls(rows, events.counts(~(margins >= 0)), undefined)

    @classmethod
    def by_signs(cls, limit_state: LimitState, events: Events, points: Array) -> "Failures":
        signs = limit_state.screened or limit_state.margins
        if limit_state.suspects is None or len(points) < _FEWEST_SIFTED:
            return cls.of(events, points, signs(points))
        suspects, size = limit_state.suspects(points), cached_rows(limit_state)
        rows, undefined = [suspects[:0]], Undefined()
        counts: list[Array] = [np.zeros((0, events.count))]
        for first in range(0, len(suspects), size):
            some = suspects[first : first + size]
            found = cls.of(events, points[some], signs(points[some]))
            rows.append(some[found.rows])
            counts.append(found.counts)
            undefined += found.undefined
        return cls(np.concatenate(rows), np.concatenate(counts), replace(undefined, among=len(points)))
