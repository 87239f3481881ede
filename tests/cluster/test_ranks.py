import subprocess
import sys

import pytest

import hpcrbto
from hpcrbto.study.groups import group_size
from tests.running import JOBS, command, environment, mpirun, run_job

GIB = 2.0**30


def test_the_pool_keeps_order_and_lets_idle_groups_take_the_work():
    script = """
import time
from mpi4py import MPI
from hpcrbto.parallel.mpi import split, team_of

with split(team_of(MPI.COMM_WORLD), 2) as ranks:
    def work(item):
        time.sleep(1.5 if item == 0 else 0)
        return item, ranks.group.sum(1.0), ranks.world.rank
    for count in (0, 1, 9, 9):
        found = ranks.groups.map(work if count > 1 else lambda item: (item, 2.0, 0), range(count))
        assert found == [(item, 2.0, 2 * (item > 0)) for item in range(count)], found
    assert ranks.singles.total(lambda item: [item], range(300)) == list(range(300))
print("done")
"""
    assert mpirun(4, script).count("done") == 4


def test_runs_in_a_loop_use_up_no_communicators():
    script = f"""
from mpi4py import MPI
import hpcrbto

def next_handle():
    comm = MPI.COMM_WORLD.Dup()
    handle = comm.py2f()
    comm.Free()
    return handle

overrides = ["model.grid.nodes=[5, 3]", "optimize.tolerance=0.5", "parallel.group_size=2"]
job = hpcrbto.load_job({str(JOBS / "bridge.toml")!r}, overrides)
handles = [hpcrbto.run(job, comm=MPI.COMM_WORLD) and next_handle() for _ in range(6)]
assert max(handles[3:]) <= max(handles[:3]), handles
print("done")
"""
    assert mpirun(2, script).count("done") == 2


@pytest.mark.parametrize("ranks", [3, 8])
def test_more_ranks_than_work_give_the_one_rank_answers(tmp_path, ranks):
    small = ["model.grid.nodes=[5, 3]", "optimize.tolerance=0.1", f"parallel.group_size={2 - ranks % 2}"]
    alone = hpcrbto.run(hpcrbto.load_job(JOBS / "bridge.toml", small[:2]))
    assert run_job(JOBS / "bridge.toml", tmp_path, ranks=ranks, overrides=small).summary["objective"] == pytest.approx(
        alone.objective, rel=1e-4
    )
    sampling = {
        "model": {"kind": "formula"},
        "random": {"u": {"distribution": "gumbel", "mean": 0, "std": 1, "count": 3}},
        "limit_state": {"g": {"expression": "12 - u1 - u2 - u3"}},
    }
    assert (
        run_job(sampling, tmp_path, ranks=ranks).summary["estimate"] == hpcrbto.run(hpcrbto.load_job(sampling)).estimate
    )


def plate(cells, **material):
    return hpcrbto.Job.from_dict(
        {
            "model": {"kind": "continuum", "grid": {"size": [1, 1], "cells": [cells, cells]}},
            "material": {"young": 1, **material},
            "random": {"F": {"distribution": "normal", "mean": 1, "std": 1}},
            "limit_state": {"g": {"response": "compliance", "limit": 1}},
        }
    )


def test_groups_follow_the_models_size_the_work_and_the_memory():
    plastic = {"law": "plastic", "yield_stress": 1}
    assert group_size(plate(20), 64, 4 * GIB)[0] == 1
    assert group_size(plate(700), 64, 4 * GIB)[0] == 64
    assert group_size(plate(700, **plastic), 64, 4 * GIB)[0] == 1
    assert group_size(plate(700, **plastic), 64, GIB) == (4, "one model needs the memory of that many")


def test_a_group_size_that_does_not_divide_the_ranks_is_refused():
    with pytest.raises(hpcrbto.InputError, match="2 does not divide the 1 rank"):
        hpcrbto.run(hpcrbto.load_job(JOBS / "bridge.toml", ["parallel.group_size=2"]))


@pytest.mark.parametrize(("rank", "lines"), [(0, 1), (1, 0)])
def test_another_mpis_launcher_is_refused_once(tmp_path, rank, lines):
    line = [sys.executable, "-m", "hpcrbto", "run", JOBS / "bridge.toml", "-o", tmp_path / "out"]
    as_open_mpi = {**environment(), "OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": str(rank)}
    done = subprocess.run(line, env=as_open_mpi, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("belongs to another MPI") == lines
    assert not (tmp_path / "out").exists()


def test_doctor_finds_every_part_and_caps_the_threads(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4096")
    monkeypatch.setenv("MPI_LOCALNRANKS", "4096")
    monkeypatch.setenv("PMI_SIZE", "1")
    done = command("doctor")
    assert done.returncode == 0 and [line.split()[1] for line in done.stdout.splitlines()] == ["ok"] * 6
    assert "with 1 thread(s)" in done.stdout
