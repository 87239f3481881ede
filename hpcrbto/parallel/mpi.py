"""Teams and pools on mpi4py communicators."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcrbto.parallel.pool import Item, Outcome, Ranks
from hpcrbto.parallel.team import Alone, Numbers, Team, Value


class MpiTeam:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm: Any = comm
        self.rank, self.size = comm.rank, comm.size

    def _reduce(self, values: Numbers, operation: MPI.Op) -> Numbers:
        total: Any = np.array(values, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total, operation)
        return total if isinstance(values, np.ndarray) else float(total)

    def sum(self, values: Numbers) -> Numbers:
        return self._reduce(values, MPI.SUM)

    def max(self, values: Numbers) -> Numbers:
        return self._reduce(values, MPI.MAX)

    def min(self, values: Numbers) -> Numbers:
        return self._reduce(values, MPI.MIN)

    def broadcast(self, value: Value) -> Value:
        return self.comm.bcast(value)

    def gather(self, value: Value) -> list[Value] | None:
        return self.comm.gather(value)

    def allgather(self, value: Value) -> list[Value]:
        return self.comm.allgather(value)


def team_of(comm: MPI.Intracomm) -> Team:
    return MpiTeam(comm) if comm.size > 1 else Alone(comm)


class MpiPool:
    """Deals items in turn to workers of `worker_size` consecutive ranks."""

    def __init__(self, world: Team, worker_size: int) -> None:
        self._world = world
        self._worker, position = divmod(world.rank, worker_size)
        self._leads = position == 0
        self.size = world.size // worker_size

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        mine = {index: function(items[index]) for index in range(self._worker, len(items), self.size)}
        outcomes: dict[int, Outcome] = {}
        for part in self._world.allgather(mine if self._leads else {}):
            outcomes.update(part)
        return [outcomes[index] for index in range(len(items))]


@contextmanager
def split(world: Team, group_size: int) -> Iterator[Ranks]:
    """The world in groups of `group_size` ranks, which must divide its size. Collective."""
    comm = world.comm.Split(world.rank // group_size, world.rank)
    yield Ranks(world, team_of(comm), MpiPool(world, group_size), MpiPool(world, 1))
    # Not in a `finally`: freeing is collective, and an exception may have reached this rank alone.
    comm.Free()
