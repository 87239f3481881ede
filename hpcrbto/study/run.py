"""One run, from a job to its result folder."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from hpcrbto.geometry.mesh import Mesh
from hpcrbto.job.schema import Job
from hpcrbto.journal import Forgetful
from hpcrbto.parallel.team import Team, on_root, own_team
from hpcrbto.results.folder import ResultFolder
from hpcrbto.results.history import History
from hpcrbto.results.summary import Result, plain, write_summary
from hpcrbto.results.xdmf import write_design
from hpcrbto.study.analysis import analyse
from hpcrbto.study.assemble import problem_of
from hpcrbto.study.groups import ranks_for
from hpcrbto.study.identity import job_as_run, job_hash
from hpcrbto.study.load import blaming
from hpcrbto.study.optimisation import first_task, optimise
from hpcrbto.study.options import choices_of
from hpcrbto.study.session import Deaf, Findings, Listener, Session
from hpcrbto.study.summary import summarise
from hpcrbto.study.targets import check_targets


def run(job: Job, output: str | os.PathLike[str] | None = None, comm: Any = None, *, fresh: bool = False) -> Result:
    """Runs a job, and writes its result folder if `output` names one.

    Collective over `comm`, an mpi4py communicator; without one, this process works alone. Every rank gets the result.
    `fresh` is as `--fresh`. Raises `InputError` for a job or a folder that cannot be used.
    """
    result = run_study(job, None if output is None else Path(output), own_team(comm), Deaf(), fresh)
    return own_team(comm).broadcast(result)


def open_session(job: Job, world: Team, listener: Listener) -> Session:
    choices = choices_of(job)
    check_targets(job, choices)
    return Session(job, choices, world, Forgetful(), listener if world.rank == 0 else Deaf(), History(world))


def run_study(job: Job, output: Path | None, world: Team, listener: Listener, fresh: bool) -> Result:
    """Collective. Only rank 0's result has the design's arrays."""
    start = time.perf_counter()
    with blaming(job.file), ranks_for(job, world) as ranks:
        session = open_session(job, world, listener)
        folder = ResultFolder(output, job_hash(job)) if output else None
        if folder:
            on_root(world, lambda: folder.check(fresh))
        with session.timed("setup"):
            problem = problem_of(job, ranks)
        if job.optimize:
            first_task(session, problem)
        if folder:  # only now, so that a bad job leaves the folder as it was
            on_root(world, lambda: folder.begin(job_as_run(job), fresh))
        findings = optimise(session, problem)[0] if job.optimize else analyse(session, problem)
        return conclude(session, findings, folder, start)


def conclude(session: Session, findings: Findings, folder: ResultFolder | None, start: float) -> Result:
    shape = _shape(findings)
    summary = summarise(session, findings)
    if session.world.rank == 0 and folder:
        if shape is not None:
            write_design(folder, shape)
        session.history.write(folder)
    session.seconds.setdefault("optimize", 0.0)
    session.seconds.setdefault("verify", 0.0)
    session.seconds["total"] = time.perf_counter() - start
    summary = session.world.broadcast(plain(summary))
    if folder:  # last: a folder with a summary is complete
        on_root(session.world, lambda: write_summary(folder, summary))
    return Result.of(summary, shape, folder.path if folder else None)


def _shape(findings: Findings) -> Mesh | None:
    instance = findings.problem.at(findings.x)
    mean = failure = instance.variables.means()
    points = [
        probability.design_point
        for estimate in (findings.estimate, findings.verified)
        if estimate is not None
        for probability in (estimate.system, *estimate.states)
        if probability.design_point is not None and len(probability.design_point) == instance.variables.dimension
    ]
    if points:
        failure = instance.variables.to_physical(min(points, key=lambda point: float(np.linalg.norm(point)))[None])
    return instance.analysis.shape(mean, failure)
