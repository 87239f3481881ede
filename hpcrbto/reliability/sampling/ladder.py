"""Adaptive subset simulation (Au and Beck 2001) as a pilot: it finds failing points, and a ladder down to them."""

from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.reliability.sampling.scout import Scout, proposals

_RAREST = 1e-30
_ACCEPTANCE = 0.4


@dataclass(frozen=True)
class Ladder:
    rungs: Array  # (rungs, 3): the level to stay under, the states in a chain, and the step of a move
    probability: float  # of the last rung
    share: float  # of the last rung's points that fail
    points: Array  # those that fail
    columns: IntArray  # where they do

    @property
    def pf(self) -> float:
        """Rough, and slightly biased."""
        return self.probability * self.share


def climb(scout: Scout, columns: IntArray, count: int, fraction: float = 0.1) -> Ladder:
    """Each rung keeps `fraction` of `count` points. It ends where more than that fail, or where none will."""
    points = scout.normals(count)
    level, column = scout.lowest(points, columns)
    rungs: list[tuple[float, int, float]] = []
    probability, step = 1.0, 0.6
    while scout.left >= count and probability > _RAREST:
        threshold = _next_threshold(level, fraction, rungs[-1][0] if rungs else np.inf)
        past_target = probability < 1e-3 * (scout.target or 1.0)
        if threshold < 0 or (past_target and _levelling_off([rung[0] for rung in rungs] + [threshold])):
            break
        seeds = np.flatnonzero(level <= threshold)
        probability *= len(seeds) / len(level)
        length = int(np.clip(round(len(level) / len(seeds)), 2, 4 / fraction))
        seeds = scout.source.permutation(seeds)[: max(count // length, 1)]
        chain = [(points[seeds], level[seeds], column[seeds])]
        for _ in range(length - 1):
            before = chain[-1]
            moved = proposals(scout.source, before[0], step)
            new_level, new_column = scout.lowest(moved, columns)
            stay = new_level > threshold
            moved[stay], new_level[stay], new_column[stay] = (values[stay] for values in before)
            chain.append((moved, new_level, new_column))
            step = min(step * np.exp((1 - stay.mean() - _ACCEPTANCE) * min(len(seeds) / 20, 1)), 1.0)
        points, level, column = (np.concatenate(parts) for parts in zip(*chain, strict=True))
        rungs.append((threshold, length, step))
    failed = level < 0
    return Ladder(np.reshape(rungs, (-1, 3)), probability, float(failed.mean()), points[failed], column[failed])


def _next_threshold(level: Array, fraction: float, last: float) -> float:
    """Negative if there is no further rung. A margin that is flat in places has ties, which a rung must get past."""
    ordered = np.sort(level)
    lower = ordered[ordered < min(last, ordered[-1])]
    return float(lower[min(int(fraction * len(level)), len(lower)) - 1]) if len(lower) else -1.0


def _levelling_off(thresholds: list[float]) -> bool:
    """Whether the rungs have shrunk so far that a hundred more would not reach 0, as where failure is impossible."""
    if len(thresholds) < 5:
        return False
    drops = -np.diff(thresholds[-4:])
    return bool(drops[-1] <= drops[0] and 100 * drops.max() < thresholds[-1])
