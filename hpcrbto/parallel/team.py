"""A set of ranks that act together, and its serial twin, which needs no MPI."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpcrbto.arrays import Array
from hpcrbto.errors import InputError

Value = TypeVar("Value")
Numbers = TypeVar("Numbers", float, Array)


class Team(Protocol):
    """Every method is collective, and gives all ranks the same bits."""

    rank: int
    size: int
    comm: Any  # the mpi4py communicator, or None without MPI

    def sum(self, values: Numbers) -> Numbers: ...
    def max(self, values: Numbers) -> Numbers: ...
    def min(self, values: Numbers) -> Numbers: ...
    def broadcast(self, value: Value) -> Value: ...
    def gather(self, value: Value) -> list[Value] | None: ...
    def allgather(self, value: Value) -> list[Value]: ...


class Alone:
    """One rank, for which every collective is the identity."""

    rank = 0
    size = 1

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm

    def sum(self, values: Numbers) -> Numbers:
        return values

    max = min = sum

    def broadcast(self, value: Value) -> Value:
        return value

    def gather(self, value: Value) -> list[Value] | None:
        return [value]

    def allgather(self, value: Value) -> list[Value]:
        return [value]


def share(count: int, team: Team) -> slice:
    """This rank's run of `count` items, which may be empty."""
    return slice(count * team.rank // team.size, count * (team.rank + 1) // team.size)


def join(part: NDArray[Any], team: Team) -> NDArray[Any]:
    """The ranks' parts end to end, on every rank. They must agree in type and in the shape of a row. Collective."""
    if team.size == 1:
        return part
    lengths = np.array(team.allgather(len(part)))
    whole = np.empty((lengths.sum(), *part.shape[1:]), part.dtype)
    team.comm.Allgatherv(np.ascontiguousarray(part), (whole, lengths * math.prod(part.shape[1:])))
    return whole


def on_root(team: Team, action: Callable[[], Value]) -> Value:
    """Runs `action` on rank 0 and gives every rank its result, or its `InputError`. Collective."""
    outcome: Any = None
    if team.rank == 0:
        try:
            outcome = action()
        except InputError as error:
            outcome = error
    outcome = team.broadcast(outcome)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def on_all(team: Team, action: Callable[[], Value]) -> Value:
    """Runs an `action` that is not collective on every rank, and raises on all if it finds bad input on any.

    The ranks leave together, however unevenly a shared file system has let them start.
    """
    fault = None
    try:
        outcome = action()
    except InputError as error:
        fault = error
    for first in filter(None, team.allgather(fault)):
        raise first
    return outcome


def own_team(comm: Any = None) -> Team:
    """The team on an mpi4py communicator, or without one this process alone."""
    if comm is None and not mpi_installed():
        return Alone()
    from hpcrbto.parallel.mpi import MPI, team_of

    return team_of(MPI.COMM_SELF if comm is None else comm)


def mpi_installed() -> bool:
    return find_spec("mpi4py") is not None


def all_arrive(team: Team, seconds: float = 3.0) -> bool:
    """A barrier that gives up: it tells an error that every rank met from one that leaves the others waiting."""
    if team.size == 1:
        return True
    arrival, deadline = team.comm.Ibarrier(), time.monotonic() + seconds
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


@contextmanager
def divided(team: Team, part: int) -> Iterator[Team]:
    """The ranks that give the same `part`. Collective."""
    if team.size == 1:
        yield team
        return
    comm = team.comm.Split(part, team.rank)
    yield own_team(comm)
    comm.Free()
