"""Assembles, factorises and solves many stiffness matrices of one pattern, a vector of samples at a time."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from hpcrbto.arrays import Array, IntArray

LANES = 32
_SINGULAR = 1e-13  # a pivot this small against its diagonal entry is round-off


def _compiled(function: Callable[..., None]) -> Any:
    options = {"fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder for the cache
        return numba.njit(**options)(function)


@_compiled
def _subtract_products(target: Array, one: Array, other: Array, lanes: int) -> None:
    """target[lane] less the sum over k of one[k, lane] * other[k, lane]."""
    k, count = 0, len(one)
    while k + 4 <= count:
        for s in range(lanes):
            near = one[k, s] * other[k, s] + one[k + 1, s] * other[k + 1, s]
            target[s] -= near + (one[k + 2, s] * other[k + 2, s] + one[k + 3, s] * other[k + 3, s])
        k += 4
    for rest in range(k, count):
        for s in range(lanes):
            target[s] -= one[rest, s] * other[rest, s]


@_compiled
def _assemble(matrix: Array, places: IntArray, stiffness: Array, cosines: Array, start: int, lanes: int) -> None:
    dimension = cosines.shape[1]
    signed, pulls = np.empty((2 * dimension, LANES)), np.empty((2 * dimension, LANES))
    matrix[:] = 0.0
    for bar in range(len(places)):
        own = stiffness[bar, start : start + lanes]
        for axis in range(dimension):
            if cosines.shape[2] == 1:
                signed[axis] = cosines[bar, axis, 0]
            else:
                cosine = cosines[bar, axis, start : start + lanes]
                for s in range(lanes):
                    signed[axis, s] = cosine[s]
            for s in range(lanes):
                signed[dimension + axis, s] = -signed[axis, s]
                pulls[axis, s] = own[s] * signed[axis, s]
                pulls[dimension + axis, s] = -pulls[axis, s]
        entry = 0
        for i in range(2 * dimension):
            for j in range(i + 1):
                at = places[bar, entry]
                entry += 1
                if at >= 0:
                    for s in range(lanes):
                        matrix[at, s] += pulls[i, s] * signed[j, s]


@_compiled
def _factorise(matrix: Array, first: IntArray, origin: IntArray, lanes: int) -> None:
    """Cholesky's method in place, with the diagonal inverted. An unknown with no stiffness left gets 0 there."""
    total = np.empty(LANES)
    for i in range(len(first)):
        for j in range(first[i], i + 1):
            low, at = max(first[i], first[j]), origin[i] + j
            for s in range(lanes):
                total[s] = matrix[at, s]
            _subtract_products(total, matrix[origin[i] + low : at], matrix[origin[j] + low : origin[j] + j], lanes)
            if j < i:
                inverse = matrix[origin[j] + j]
                for s in range(lanes):
                    matrix[at, s] = total[s] * inverse[s]
            else:
                for s in range(lanes):
                    matrix[at, s] = 1 / np.sqrt(total[s]) if total[s] > _SINGULAR * matrix[at, s] else 0.0


@_compiled
def _substitute(matrix: Array, first: IntArray, origin: IntArray, work: Array, unbalanced: Array, lanes: int) -> None:
    for i in range(len(first)):
        row, inverse = work[i], matrix[origin[i] + i]
        _subtract_products(row, matrix[origin[i] + first[i] : origin[i] + i], work[first[i] : i], lanes)
        for s in range(lanes):
            unbalanced[s] += abs(row[s]) if inverse[s] == 0 else 0.0
            row[s] *= inverse[s]
    for i in range(len(first) - 1, -1, -1):
        row, inverse = work[i], matrix[origin[i] + i]
        for s in range(lanes):
            row[s] *= inverse[s]
        for j in range(first[i], i):
            target, entry = work[j], matrix[origin[i] + j]
            for s in range(lanes):
                target[s] -= entry[s] * row[s]


@_compiled
def solve_batch(
    position: IntArray,
    first: IntArray,
    origin: IntArray,
    places: IntArray,
    pins: IntArray,
    stiffness: Array,
    cosines: Array,
    springs: Array,
    loads: Array,
    solution: Array,
    unbalanced: Array,
) -> None:
    """See `Skyline.solve`."""
    cases, size, count = loads.shape
    matrix, work = np.empty((origin[-1] + size, LANES)), np.empty((size, LANES))
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        _assemble(matrix, places, stiffness, cosines, start, lanes)
        for pin in pins:
            for s in range(lanes):
                matrix[origin[pin] + pin, s] += springs[start + s]
        _factorise(matrix, first, origin, lanes)
        for case in range(cases):
            for unknown in range(size):
                for s in range(lanes):
                    work[position[unknown], s] = loads[case, unknown, start + s]
            _substitute(matrix, first, origin, work, unbalanced[case, start : start + lanes], lanes)
            for unknown in range(size):
                for s in range(lanes):
                    solution[case, unknown, start + s] = work[position[unknown], s]
