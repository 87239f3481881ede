"""Small truss jobs, and a plain solution of a truss that shares no code with the product."""

import copy

import numpy as np

from hpcrbto.job.schema import Job
from hpcrbto.parallel.pool import Ranks
from hpcrbto.study.assemble import problem_of

TEN_NODES = [[720, 360], [720, 0], [360, 360], [360, 0], [0, 360], [0, 0]]
TEN_BARS = [[5, 3], [3, 1], [6, 4], [4, 2], [3, 4], [1, 2], [5, 4], [6, 3], [3, 2], [4, 1]]


def normal(mean, std, **more):
    return {"distribution": "normal", "mean": mean, "std": std, **more}


def lognormal(mean, cov, **more):
    return {"distribution": "lognormal", "mean": mean, "cov": cov, **more}


def merged(job, *changes):
    """Tables are merged key by key; None removes a key."""
    job = copy.deepcopy(job)
    for change in changes:
        for key, value in change.items():
            if value is None:
                job.pop(key, None)
            elif isinstance(value, dict) and isinstance(job.get(key), dict):
                job[key] = merged(job[key], value)
            else:
                job[key] = copy.deepcopy(value)
    return job


TEN_BAR = {
    "model": {"kind": "truss", "nodes": TEN_NODES, "bars": TEN_BARS, "area": 5.0},
    "material": {"young": 1e4},
    "support": [{"node": [5, 6]}],
    "load": [{"node": [2, 4], "force": [0, -200]}],
    "limit_state": {"work": {"response": "compliance", "limit": 1e4}},
}
GROUND = {
    "model": {"kind": "truss", "grid": {"size": [4, 2], "nodes": [5, 3]}},
    "material": {"young": 100.0},
    "random": {"P": normal(1.0, 0.2)},
    "support": [{"where": "x == 0"}],
    "load": [{"at": [4, 1], "force": ["P", 0]}],
    "limit_state": {"work": {"response": "compliance", "limit": 1.0}},
    "optimize": {"beta": 2.0},
}


def problem(job, *changes):
    return problem_of(Job.from_dict(merged(job, *changes)), Ranks.serial())


def instance(job, *changes):
    made = problem(job, *changes)
    return made.at(made.start)


def responses(job, *changes):
    """Each limit state's largest response at the mean."""
    at = instance(job, *changes)
    values, modes = at.analysis.respond(at.variables.means())[0], at.analysis.modes
    return {name: values[modes.state == index].max() for index, name in enumerate(modes.names)}


def plain_solution(points, bars, rigidities, fixed, forces, prescribed=0.0):
    """Displacements (nodes, dimension) and strains (bars,), by a dense matrix built bar by bar."""
    points, dimension = np.asarray(points, float), len(points[0])
    strains = np.zeros((len(bars), points.size))
    lengths = np.array([np.linalg.norm(points[j] - points[i]) for i, j in bars])
    for row, (i, j) in enumerate(bars):
        strains[row, dimension * j : dimension * (j + 1)] = (points[j] - points[i]) / lengths[row] ** 2
        strains[row, dimension * i : dimension * (i + 1)] = (points[i] - points[j]) / lengths[row] ** 2
    matrix = strains.T @ ((rigidities * lengths)[:, None] * strains)
    free, moved = ~np.ravel(fixed), np.ravel(np.where(fixed, prescribed, 0.0))
    moved[free] = np.linalg.lstsq(matrix[free][:, free], (np.ravel(forces) - matrix @ moved)[free], rcond=1e-13)[0]
    return moved.reshape(points.shape), strains @ moved
