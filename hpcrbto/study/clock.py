"""When to write a checkpoint, and when to stop."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

from hpcrbto.job.settings import Run
from hpcrbto.parallel.signals import Signals

_DEFAULT_INTERVAL = 60.0
_SLURM_MARGIN = 15.0  # for writing, for the launcher to return, and for the script to requeue


class Clock:
    """One rank's view. The keeper makes the ranks agree."""

    def __init__(self, settings: Run, signals: Signals) -> None:
        self._interval, self._signals = settings.checkpoint_interval, signals
        self._last_asked = self._last_written = time.monotonic()
        self._longest_stretch = self._writing_takes = 0.0
        self._deadlines = {"run.time_limit": self._last_asked + (settings.time_limit or math.inf)}
        if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdecimal() and int(end) > time.time():
            self._deadlines["SLURM's time limit"] = self._last_asked + int(end) - time.time() - _SLURM_MARGIN

    def start_stretch(self) -> None:
        """Set-up does not count as one of the stretches that come again."""
        self._last_asked = time.monotonic()

    def reason_to_stop(self, progressed: bool) -> str:
        """Looks one stretch of work ahead. A run that has yet to get anywhere goes on, or it would never end."""
        now = time.monotonic()
        self._longest_stretch, self._last_asked = max(self._longest_stretch, now - self._last_asked), now
        if self._signals.received or not progressed:
            return self._signals.received
        next_chance = now + 1.2 * self._longest_stretch + 2 * self._writing_takes
        return next((name for name, deadline in self._deadlines.items() if next_chance > deadline), "")

    def checkpoint_due(self) -> bool:
        interval = max(_DEFAULT_INTERVAL, 100 * self._writing_takes) if self._interval is None else self._interval
        return time.monotonic() - self._last_written >= interval

    @contextmanager
    def writing(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._last_asked = self._last_written = time.monotonic()
        self._writing_takes = self._last_written - start
