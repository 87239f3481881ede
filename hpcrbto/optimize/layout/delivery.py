"""From a field to the structure of solid cells that just meets the demand, judged on that very structure."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.optimize.layout.demands import Demand, Memory, Reading
from hpcrbto.optimize.layout.level import Level

_CLOSE_IN_BETA = 0.003
_CLOSE_IN_OVERLOAD = 3e-4
_MOST_TRIALS = 30
_SPREADING_PASSES = 3
_CELLS_TO_JUDGE = 2e6  # over all the trials that look for a closer fit
_LOOSE = 4  # times the above: a structure with that much to spare is worth another search


@dataclass(frozen=True)
class Trial:
    count: int  # of the cells of highest merit, before they are tidied
    cells: BoolArray
    overload: float
    betas: tuple[float, ...] = ()
    spare: float = np.inf  # what it has beyond the demand, in units of what counts as next to nothing

    @property
    def close(self) -> bool:
        return self.overload <= 0 and self.spare < 1


def trim(total: int, first: Trial, judge: Callable[[int], Trial]) -> Trial:
    """The trial of the least count that is not overloaded, searched from `first`; failing that, the least overloaded.

    The overload falls roughly as the count rises. It jumps where a member breaks, so a bracket is kept.
    """
    trials = [first]
    low = high = None
    stride = 0.8
    while len(trials) < _MOST_TRIALS and not (last := trials[-1]).close:
        low, high = (last, high) if last.overload > 0 else (low, last)
        if low is None or high is None:
            change = np.clip(stride * last.overload, -0.2, 0.05 * stride) * max(last.count, 0.01 * total)
            count = int(np.clip(last.count + np.sign(change or -1) * max(abs(change), stride + 0.5), 0, total))
            stride *= 2
            if count == last.count:
                break
        elif high.count - low.count <= 1:
            break
        else:
            share = low.overload / (low.overload - high.overload + _CLOSE_IN_OVERLOAD / 2)
            one_sided = len(trials) > 2 and len({trial.overload > 0 for trial in trials[-2:]}) == 1
            share = 0.5 if one_sided or low.overload > 1 else share
            count = int(np.clip(round(low.count + share * (high.count - low.count)), low.count + 1, high.count - 1))
        trials.append(judge(count))
    return min(trials, key=lambda trial: (max(trial.overload, 0.0), not trial.close, trial.count))


class Delivery:
    """A chain of structures, each with the cells of the last and one more. Collective over the world.

    It passes through the cells whose merit, from 0 to 1, is at least a half. `ranks` are an earlier delivery's.
    """

    def __init__(self, level: Level, merit: Array, ranks: IntArray | None = None) -> None:
        self._level, self._merit, self.ranks = level, merit, ranks
        self._memory = Memory()
        self.evaluations = self._trials = 0

    def trimmed(self, demand: Demand, count: int | None = None) -> Trial:
        def judge(count: int) -> Trial:
            cells = self._level.tidy(self._merit >= 0.5 if self.ranks is None else self.ranks < count, self._merit)
            reading = self.read(demand, cells)
            if self.ranks is None:
                self.ranks = self._rank(cells, reading)
            return Trial(count, cells, reading.worst.overload, reading.betas, _spare(demand, reading))

        first = int((self._merit >= 0.5).sum()) if count is None else count
        trial = trim(len(self._merit), judge(first), judge)
        budget = self._trials + np.clip(_CELLS_TO_JUDGE / len(self._merit), 10, 120) * self._level.domain.effort**4
        while trial.overload <= 0 and trial.spare >= _LOOSE and trial.count and self._trials < budget:
            assert self.ranks is not None
            # The next cell to go does too much harm, so it moves to the head of the chain, and others go instead.
            self.ranks = np.where(self.ranks < trial.count, (self.ranks + 1) % trial.count, self.ranks)
            trial = trim(len(self._merit), trial, judge)
        return trial

    def _rank(self, cells: BoolArray, reading: Reading) -> IntArray:
        """The boundary moves out fastest where material helps most: some limits gain nothing from an even coat."""
        level = self._level
        help_ = np.maximum(-level.domain.whole(reading.worst.gradient()), 0.0) / level.domain.areas
        first, second = level.tidy.neighbours.T
        spread = np.array([help_, cells * 1.0])
        for _ in range(_SPREADING_PASSES):
            spread += [
                np.bincount(first, row[second], len(row)) + np.bincount(second, row[first], len(row)) for row in spread
            ]
        gain = spread[0] / np.maximum(spread[1], 1.0) * ~cells
        typical = gain.sum() / max(int((spread[1] * ~cells > 0).sum()), 1) + 1e-300
        depth = -np.log(2 * self._merit + 1e-30)  # the filter decays exponentially
        depth /= np.where(depth > 0, np.clip(gain / typical, 0.1, 2.0), 1.0)
        # Rounded, so that mirror images tie, and are taken in the same order on any number of ranks.
        return np.argsort(np.argsort(np.round(depth, 6), kind="stable"))

    def read(self, demand: Demand, cells: BoolArray) -> Reading:
        reading = self._level.read(demand, cells, self._memory)
        if abs(reading.worst.overload) < 1:
            self._memory = Memory(reading.memory.guesses)
        self.evaluations += reading.evaluations
        self._trials += 1
        return reading


def _spare(demand: Demand, reading: Reading) -> float:
    in_capacity = -reading.worst.overload / _CLOSE_IN_OVERLOAD
    in_beta = [beta - target.beta for beta, target in zip(reading.betas, demand.targets, strict=True)]
    return min(min(in_beta) / _CLOSE_IN_BETA, 10 * in_capacity) if in_beta else in_capacity
