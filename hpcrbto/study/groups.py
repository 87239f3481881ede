"""How many ranks share one model."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcrbto.errors import InputError
from hpcrbto.job.schema import Job
from hpcrbto.parallel.pool import Ranks, SerialPool
from hpcrbto.parallel.team import Team

# Below this many unknowns or candidate bars for each rank, messages cost more than the rank saves.
_LEAST_PER_RANK = {"truss": 2_000, "continuum": 4_000}
_BYTES_PER_UNKNOWN = {"truss": 300, "continuum": 4_000}
_FILE_BYTES_PER_UNKNOWN = 50
_ONE_BATCH_PER_STEP = ("form", "sorm", "sml")


def group_size(job: Job, ranks: int, memory_per_rank: float) -> tuple[int, str]:
    """With the reason for it."""
    asked = job.parallel.group_size
    if isinstance(asked, int):
        if ranks % asked:
            raise InputError("parallel.group_size", f"{asked} does not divide the {ranks} rank(s) of this run")
        return asked, "as the job asks"
    if not job.is_structure:
        return 1, "the model has nothing to split"
    size, divisors = _model_size(job), [count for count in range(1, ranks + 1) if ranks % count == 0]
    needed = size * _BYTES_PER_UNKNOWN[job.model.kind] / memory_per_rank
    least = next((count for count in divisors if count >= needed), ranks)
    useful, reason = size / _LEAST_PER_RANK[job.model.kind], "one factorisation serves all samples"
    if _solves_every_sample(job):
        useful, reason = min(useful, ranks / _batch(job)), "each sample needs its own solve"
    elif useful < ranks:
        reason = "the model is too small to split further"
    best = max(count for count in divisors if count <= max(useful, 1))
    return (least, "one model needs the memory of that many") if least > best else (best, reason)


def _model_size(job: Job) -> float:
    """Roughly, and without building it: a continuum's unknowns, or a truss's bars."""
    model = job.model
    if model.grid and model.grid.nodes:
        nodes = math.prod(model.grid.nodes)
        neighbours = (2 * model.grid.level + 1) ** len(model.grid.nodes) if model.grid.level else nodes
        return 0.3 * nodes * min(nodes, neighbours)
    if model.grid and model.grid.cells:
        coarse = 2.0 * math.prod(model.grid.cells)
    elif file := model.mesh or model.design:
        files = [path for path in {job.path(file), job.path(file).with_suffix(".h5")} if path.is_file()]
        coarse = sum(path.stat().st_size for path in files) / _FILE_BYTES_PER_UNKNOWN
    else:
        coarse = len(model.bars or ())
    return coarse * 4.0 ** min(model.refine, 20) * model.order**2


def _solves_every_sample(job: Job) -> bool:
    materials = (job.material, *job.region)
    fields = {name for name, table in job.random_variables.items() if table.per}
    stiffness = [material.young for material in materials] + [job.model.area_factor, *(job.model.node_offset or ())]
    has_field = any(value is not None and value.names & fields for value in stiffness)
    return has_field or any(material.law == "plastic" for material in materials)


def _batch(job: Job) -> float:
    """How many evaluations are on offer at once."""
    if job.reliability.method in _ONE_BATCH_PER_STEP and not job.reliability.verify:
        return math.inf if any(table.per for table in job.random.values()) else 2 * len(job.random_variables) + 1
    return math.inf if job.random else 1


def _memory_per_rank(world: Team) -> float:
    """The least over the nodes, within SLURM's or a container's limit."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    cgroup = Path("/sys/fs/cgroup/memory.max")
    if cgroup.exists() and (text := cgroup.read_text().strip()).isdecimal():
        limits.append(float(text))
    hosts = world.allgather(os.uname().nodename)
    ranks_here = hosts.count(hosts[world.rank])
    for name, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", ranks_here)):
        if (text := os.environ.get(name, "")).isdecimal() and int(text):
            limits.append(2.0**20 * int(text) * count)
    return world.min(min(limits) / ranks_here)


@contextmanager
def ranks_for(job: Job, world: Team) -> Iterator[tuple[Ranks, str]]:
    """The groups, and a line that says why they are so. Collective."""
    if world.size == 1:
        group_size(job, 1, math.inf)
        yield Ranks(world, world, SerialPool(), SerialPool()), ""
        return
    from hpcrbto.parallel.mpi import split

    size, reason = group_size(job, world.size, _memory_per_rank(world))
    with split(world, size) as ranks:
        yield ranks, f"{world.size} ranks in {world.size // size} group(s) of {size}: {reason}"
