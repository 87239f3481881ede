"""From margins to events. Arrays over events hold the system, then the sum over modes, then each limit state."""

from functools import cached_property

import numpy as np

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.modes import Event, Modes
from hpcrbto.reliability.runs import firsts

SYSTEM, SUM = 0, 1


def events_of(modes: Modes) -> list[Event]:
    return ["system", "sum", *range(len(modes.names))]


def position(event: Event) -> int:
    if isinstance(event, str):
        return SYSTEM if event == "system" else SUM
    return int(event) + 2


def ceiling_of(modes: Modes, index: int) -> float:
    """The most that the event at this position can come to: for the sum, the number of modes."""
    return float(modes.mode[-1] + 1) if index == SUM else 1.0


def lowest(margins: Array) -> Array:
    """Each row's least margin, or NaN. NumPy's own reduction is slow along short rows."""
    if margins.shape[1] > 8:
        return margins.min(axis=1)
    least = margins[:, 0]
    for column in margins.T[1:]:
        least = np.minimum(least, column)
    return least


def failing_rows(margins: Array) -> IntArray:
    return np.flatnonzero(~(lowest(margins) >= 0))


def spreads(margins: Array) -> Array:
    """A scale for each column from a plain sample, so that margins in any units compare: its lower side's spread."""
    finite = np.isfinite(margins)
    ordered = np.sort(np.where(finite, margins, np.inf), axis=0)
    last = np.maximum(finite.sum(axis=0) - 1, 0)
    quantiles = np.take_along_axis(ordered, (np.array([[0.0], [0.05], [0.5], [1.0]]) * last).astype(int), axis=0)
    least, low, median, most = np.where(np.isfinite(quantiles), quantiles, 0.0)
    candidates = [(median - low) / 1.645, (most - least) / 4, 1e-3 * np.abs(median)]
    return np.select([scale > 1e-12 * np.abs(median) for scale in candidates], candidates, 1.0)


def levels(margins: Array, scales: Array) -> Array:
    """Margins in units of their spread, with -inf for NaN."""
    with np.errstate(over="ignore"):
        return np.fmax(margins / scales, -np.inf)


class Events:
    def __init__(self, modes: Modes) -> None:
        self.modes = modes
        self.count = 2 + len(modes.names)

    @cached_property
    def mode_starts(self) -> IntArray:
        return firsts(self.modes.mode)

    @cached_property
    def state_starts(self) -> IntArray:
        return firsts(self.modes.state)

    def counts(self, failed: BoolArray) -> Array:
        """(rows, events) from (rows, columns): 0 or 1, but for the sum the number of modes that fail."""
        counts = np.empty((len(failed), self.count))
        if self.modes.columns == 1:
            counts[:] = failed
            return counts
        rows, columns = np.divmod(np.flatnonzero(failed), failed.shape[1])  # few of thousands of columns fail at once
        opens_a_mode = np.diff(rows * failed.shape[1] + self.modes.mode[columns], prepend=-1) != 0
        counts[:, SUM] = np.bincount(rows[opens_a_mode], minlength=len(failed))
        counts[:, SYSTEM], counts[:, 2:] = counts[:, SUM] > 0, 0.0
        counts[rows, 2 + self.modes.state[columns]] = 1.0
        return counts

    def counts_by_state(self, modes: Array) -> Array:
        """As `counts`, from the number of modes that fail in each limit state, (rows, limit states)."""
        counts = np.empty((len(modes), self.count))
        counts[:, SUM] = modes.sum(axis=1)
        counts[:, SYSTEM], counts[:, 2:] = counts[:, SUM] > 0, modes > 0
        return counts

    def unions(self, event: Event) -> IntArray:
        """Where in the event's columns each union starts. The event's probability is the sum of theirs."""
        return self.mode_starts if event == "sum" else np.zeros(1, int)
