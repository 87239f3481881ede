"""The pool that shares out evaluations, and its serial twin. Nothing here imports MPI."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from hpcrbto.parallel.team import Alone, Team

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Pool(Protocol):
    @property
    def size(self) -> int:
        """The number of workers. It may decide how much is attempted at once, but never a result."""

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Collective over the world. Each item goes to one worker, and every rank gets all outcomes, in order.

        Keep outcomes small, and made of what a journal can store. `function` must not call `map` on this pool.
        """


class SerialPool:
    size = 1

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        return [function(item) for item in items]


@dataclass(frozen=True)
class Ranks:
    """The two levels of parallelism: a group holds one model, and a pool shares out evaluations."""

    world: Team
    group: Team
    groups: Pool  # a worker is a group: for evaluations that are collective over it
    singles: Pool  # a worker is a rank: for evaluations that need no other rank

    @classmethod
    def serial(cls) -> "Ranks":
        return cls(Alone(), Alone(), SerialPool(), SerialPool())
