"""The signals by which a user or a scheduler asks a run to stop."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Signals:
    """Remembers a request to stop, for the next point at which the run can."""

    def __init__(self) -> None:
        self.received = ""
        self._at = 0.0

    @contextmanager
    def listening(self) -> Iterator["Signals"]:
        numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]
        before = [signal.signal(number, self._note) for number in numbers]
        try:
            yield self
        finally:
            if not self.received:  # else a second copy of the signal would cut the way out short
                for number, handler in zip(numbers, before, strict=True):
                    signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        # A second Ctrl-C ends the run at once. One that follows within a second is the launcher's copy of the first.
        if number == signal.SIGINT and self.received and time.monotonic() > self._at + 1:
            raise KeyboardInterrupt
        self.received, self._at = signal.Signals(number).name, time.monotonic()
