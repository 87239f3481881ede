"""The cost of a layout's iteration, against one factorisation and a plain dolfinx loop, and as the mesh grows."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import QUICK, ROOT, run_job, table


def three_loads(depth: int) -> dict[str, Any]:
    """A 2 × 1 cantilever, `depth` cells deep, under three random loads."""
    return {
        "model": {"kind": "continuum", "grid": {"size": [2.0, 1.0], "cells": [2 * depth, depth]}},
        "material": {"young": 1.0},
        "random": {"F": {"distribution": "normal", "mean": 0.0, "std": 1.0, "count": 3}},
        "support": [{"where": "x == 0"}],
        "load": [
            {"where": "x == 2 and abs(y - 0.5) <= 0.05", "force": ["F1", "F2"]},
            {"where": "y == 0 and abs(x - 1) <= 0.05", "force": [0.0, "F3"]},
        ],
        "limit_state": {"stiffness": {"response": "compliance", "limit": 1000.0}},
        "optimize": {"beta": 3.0, "filter_radius": 0.04},
    }


def median_seconds(action: Callable[[], object], repeats: int = 3) -> float:
    action()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def measure_here(depth: int, baseline: bool) -> None:
    """Every cell takes part, which is the dearest kind of iteration."""
    from mpi4py import MPI

    from hpcrbto.job.schema import Job
    from hpcrbto.optimize import mma
    from hpcrbto.optimize.interface import Target
    from hpcrbto.optimize.layout.continuation import Progress, step
    from hpcrbto.optimize.layout.demands import Reliable
    from hpcrbto.optimize.layout.fields import Filter
    from hpcrbto.optimize.layout.level import Level
    from hpcrbto.parallel.mpi import split, team_of
    from hpcrbto.study.assemble import problem_of

    with split(team_of(MPI.COMM_WORLD), MPI.COMM_WORLD.size) as ranks:
        level = Level.of(problem_of(Job.from_dict(three_loads(depth)), ranks))
        structure = level.problem.model.structure  # type: ignore[attr-defined]
        demand, stage = Reliable((Target("system", 3.0),)), level.schedule.forming[2]
        states = [Progress(mma.start(np.full(len(level.owned), 0.65), level.owned))]
        with Filter(level.domain, ranks.group) as smoothing:

            def iterate() -> None:
                states.append(step(level, smoothing, demand, stage, states.pop(), lambda *_: None))

            iterate()
            found = {"dofs": level.problem.model.facts().dofs, "iteration": median_seconds(iterate)}
        if baseline:
            from benchmarks.speed.plain_dolfinx import PlainLoop

            solver = structure.presence(np.ones(len(level.owned))).system._ksp
            found["factorisation"] = median_seconds(lambda: (solver._matrix.scale(1.0 + 1e-9), solver.factorise()))
        found["peak"] = ranks.world.sum(1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        if baseline:
            plain, densities = PlainLoop((2 * depth, depth)), np.full(2 * depth * depth, 0.65)
            found["plain"] = median_seconds(lambda: plain.compliances(densities, [(1, 0), (0, 1), (1, 1)]), 2)
        if ranks.world.rank == 0:
            print(json.dumps(found))


def measure(depth: int, ranks: int = 1, baseline: bool = False) -> dict[str, float]:
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []
    line = [*launcher, sys.executable, "-m", __spec__.name, "--here", str(depth), *(["--baseline"] * baseline)]
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True, cwd=ROOT).stdout)


def main() -> None:
    middle = measure(100 if QUICK else 212, baseline=True)
    print("## An iteration of a continuum layout\n")
    print(
        "A 2 × 1 cantilever under three random loads, with every cell in the equations. An iteration is the filter, "
        "the solve, the reliability analysis, the gradients and the step of MMA. The plain loop is one dolfinx "
        "`LinearProblem` with CHOLMOD, solved for three load cases, and does nothing else.\n"
    )
    iteration = middle["iteration"]
    ratios = [iteration / middle["factorisation"], iteration / middle["plain"]]
    row = [f"{middle['dofs']:,}", iteration, middle["factorisation"], middle["plain"], *ratios, middle["peak"] / 1e9]
    header = ["dofs", "iteration, s", "factorisation, s", "plain loop, s", "in factorisations", "in plain loops", "GB"]
    print(table(header, [row]), end="\n\n")
    small, large = (50, 158) if QUICK else (162, 512)
    runs = [(ranks, measure(depth, ranks)) for depth, ranks in ((small, 1), (large, 1), (large, 2))]
    rows = [[f"{run['dofs']:,}", ranks, run["iteration"], run["peak"] / 1e9] for ranks, run in runs]
    print(table(["dofs", "ranks", "iteration, s", "GB, all ranks"], rows), end="\n\n")
    first, alone, shared = (run["iteration"] for _, run in runs)
    print(f"Tenfold dofs take {alone / first:.1f} times as long. Two ranks are {alone / shared:.2f} times as fast.\n")
    whole = run_job(three_loads(64 if QUICK else large))
    summary = whole.summary
    row = [summary["status"], summary["iterations"], summary["verified"]["beta"], whole.seconds, whole.peak_bytes / 1e9]
    print(f"The whole optimisation{'' if QUICK else ' of the larger mesh'}, on one rank and from coarse to fine:\n")
    print(table(["status", "iterations", "verified β", "seconds", "GB"], [row]))


if __name__ == "__main__":
    if "--here" in sys.argv:
        measure_here(int(sys.argv[2]), "--baseline" in sys.argv)
    else:
        main()
