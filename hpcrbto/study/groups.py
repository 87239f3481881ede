"""How many ranks share one model."""

from collections.abc import Iterator
from contextlib import contextmanager

from hpcrbto.errors import InputError
from hpcrbto.job.schema import Job
from hpcrbto.parallel.pool import Ranks, SerialPool
from hpcrbto.parallel.team import Team


def group_size(job: Job, ranks: int) -> int:
    asked = job.parallel.group_size
    if isinstance(asked, int):
        if ranks % asked:
            raise InputError("parallel.group_size", f"{asked} does not divide the {ranks} rank(s) of this run")
        return asked
    one_solve_per_sample = job.material.law == "plastic" or any(table.per for table in job.random.values())
    is_large = job.model.kind == "continuum" or job.model.grid is not None
    return ranks if is_large and not one_solve_per_sample else 1


@contextmanager
def ranks_for(job: Job, world: Team) -> Iterator[Ranks]:
    size = group_size(job, world.size)
    if world.size == 1:
        yield Ranks(world, world, SerialPool(), SerialPool())
        return
    from hpcrbto.parallel.mpi import split

    with split(world, size) as ranks:
        yield ranks
