"""From a field to the structure of solid cells that just meets the demand, judged on that very structure."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array, BoolArray
from hpcrbto.optimize.layout.demands import Demand, Reading
from hpcrbto.optimize.layout.level import Level
from hpcrbto.optimize.layout.surfaces import Guesses
from hpcrbto.optimize.layout.tidy import Tidier

_CLOSE_IN_BETA = 0.003
_CLOSE_IN_OVERLOAD = 3e-4
_MOST_TRIALS = 30


@dataclass(frozen=True)
class Trial:
    count: int  # of the cells of highest merit, before they are tidied
    cells: BoolArray
    overload: float
    betas: tuple[float, ...] = ()
    close: bool = False  # it meets the demand with next to nothing to spare


def trim(merit: Array, count: int, judge: Callable[[int], Trial]) -> Trial:
    """The trial of the least count that is not overloaded, searched from `count`; failing that, the least overloaded.

    The overload falls roughly as the count rises. It jumps where a member breaks, so a bracket is kept.
    """
    trials = [judge(count)]
    low = high = None
    stride = 0.8
    while len(trials) < _MOST_TRIALS and not (last := trials[-1]).close:
        low, high = (last, high) if last.overload > 0 else (low, last)
        if low is None or high is None:
            change = np.clip(stride * last.overload, -0.2, 0.05 * stride) * max(last.count, 0.01 * len(merit))
            count = int(np.clip(last.count + np.sign(change or -1) * max(abs(change), stride + 0.5), 0, len(merit)))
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
    """The structures that keep the cells of highest merit. Collective over the world."""

    def __init__(self, level: Level, merit: Array) -> None:
        self._level, self._merit, self._tidy = level, merit, Tidier(level.domain)
        # Rounded, so that mirror images tie, and are taken in the same order on any number of ranks.
        self._rank = np.argsort(np.argsort(-np.round(merit, 7), kind="stable"))
        self._guesses: Guesses | None = None
        self.evaluations = 0

    def trimmed(self, demand: Demand, count: int | None = None) -> Trial:
        def judge(count: int) -> Trial:
            cells = self._tidy(self._rank < count, self._merit)
            reading = self.read(demand, cells)
            return Trial(count, cells, reading.worst.overload, reading.betas, _is_close(demand, reading))

        return trim(self._merit, int((self._merit >= 0.5).sum()) if count is None else count, judge)

    def read(self, demand: Demand, cells: BoolArray) -> Reading:
        reading = self._level.read(demand, cells * 1.0, self._guesses)
        if abs(reading.worst.overload) < 1:
            self._guesses = reading.guesses
        self.evaluations += reading.evaluations
        return reading


def _is_close(demand: Demand, reading: Reading) -> bool:
    spare = min((beta - target.beta for beta, target in zip(reading.betas, demand.targets, strict=True)), default=None)
    overload = reading.worst.overload
    return overload <= 0 and (
        overload > -_CLOSE_IN_OVERLOAD / 10
        or (-overload < _CLOSE_IN_OVERLOAD if spare is None else spare < _CLOSE_IN_BETA)
    )
