"""Responses and capacities with every random variable at its mean."""

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.optimize.problem import Problem


def at_means(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Each column's capacity and response."""
    instance = problem.at(x)
    means = instance.variables.means()
    return instance.analysis.capacity(means)[0], instance.analysis.respond(means)[0]


def response_jacobian(problem: Problem, x: Array, columns: IntArray) -> Array:
    """(columns, sizes). No capacity depends on the sizes."""
    if len(x) == len(problem.named) or not len(columns):
        return np.zeros((len(columns), len(x) - len(problem.named)))
    instance = problem.at(x)
    means = {name: np.repeat(mean, len(columns), axis=0) for name, mean in instance.variables.means().items()}
    return -instance.analysis.size_jacobian(means, columns)
