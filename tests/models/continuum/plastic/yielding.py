"""Small elasto-plastic jobs for the tests."""

import numpy as np

import hpcrbto
from hpcrbto.parallel.pool import Ranks
from hpcrbto.study.assemble import problem_of

PLASTIC = {"young": 100.0, "law": "plastic", "yield_stress": 1.0}
COLLAPSE = {"collapse": {"response": "collapse"}}
SAG = {"response": "displacement", "at": [2.0, 0.5], "direction": "y", "limit": 0.07}


def normal(mean, std, **keys):
    return {"distribution": "normal", "mean": mean, "std": std, **keys}


def strip(traction, **tables):
    """2 × 1 under a uniform pull along x."""
    return {
        "model": {"kind": "continuum", "grid": {"size": [2.0, 1.0], "cells": [4, 2]}},
        "material": PLASTIC,
        "support": [{"where": "x == 0", "fix": ["x"]}, {"at": [0.0, 0.0], "fix": ["y"]}],
        "load": [{"where": "x == 2", "traction": [traction, 0.0]}],
        "limit_state": COLLAPSE,
    } | tables


def cantilever(cells=(12, 6), **tables):
    """It first yields under V ≈ 0.1, and collapses under V ≈ 0.15."""
    return {
        "model": {"kind": "continuum", "grid": {"size": [2.0, 1.0], "cells": list(cells)}},
        "material": PLASTIC,
        "random": {"V": normal(0.11, 0.02), "H": normal(0.0, 0.15)},
        "support": [{"where": "x == 0"}],
        "load": [{"where": "x == 2", "force": ["H", "-V"]}],
        "limit_state": {"sag": SAG},
    } | tables


def problem(job, overrides=()):
    return problem_of(hpcrbto.load_job(job, overrides), Ranks.serial())


def instance(job, overrides=()):
    made = problem(job, overrides)
    return made.at(made.start)


def at_the_mean(job, overrides=()):
    made = instance(job, overrides)
    return made.analysis.respond(made.variables.means())[0]


def points(count, dimension, seed=0):
    return np.random.default_rng(seed).normal(size=(count, dimension))
