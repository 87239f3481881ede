"""The numerical work on the fronts. Dense matrices are stored by columns, and only their lower triangles count.

Indices are made unsigned where it matters: numba otherwise tests each for being negative, and does not vectorise.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import uintp
from numba.extending import get_cython_function_address

from hpcrbto.arrays import Array, IntArray
from hpcrbto.compiled import compiled
from hpcrbto.linalg.multifrontal.tree import Tree


def _routine(library: str, name: str, arguments: int) -> Any:
    """One of SciPy's, which takes addresses. It is linked by name, since numba cannot cache a function pointer."""
    binding.add_symbol(f"hpcrbto_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return numba.types.ExternalFunction(f"hpcrbto_{name}", numba.void(*[numba.intp] * arguments))


_potrf, _trsm, _syrk = _routine("lapack", "dpotrf", 5), _routine("blas", "dtrsm", 11), _routine("blas", "dsyrk", 10)
_LETTERS = np.frombuffer(b"LRTN", np.uint8).copy()
_SCALARS = np.array([0.0, 1.0, -1.0])


@compiled
def factorise(tree: Tree, values: Array, offsets: IntArray, scales: Array, factor: Array, scratch: Array) -> bool:
    """Whether every pivot was positive. An element's matrix starts at its offset in `values`, and is scaled."""
    sizes = np.zeros(4, np.int32)
    for front in range(len(tree.lower)):
        width, border = tree.pivots[front + 1] - tree.pivots[front], tree.borders[front + 1] - tree.borders[front]
        height, leaf = width + border, tree.lower[front] < 0
        panel = factor[tree.panels[front] : tree.panels[front + 1]]
        update = scratch[tree.updates[front] : tree.updates[front] + border * border]
        for column in range(width):
            for row in range(column, height):
                panel[uintp(column * height + row)] = 0.0
        if leaf or not width:
            for entry in range(len(update)):
                update[entry] = 0.0
        if leaf:
            _add_elements(tree, front, values, offsets, scales, panel, update)
        else:
            _add_halves(tree, front, scratch, panel, 0, width, height)
        if width:
            sizes[0], sizes[1], sizes[2] = width, border, height
            _eliminate(sizes, panel, update, leaf)
            for column in range(width):
                if sizes[3] or not 0.0 < panel[column * (height + 1)] < np.inf:
                    return False
        if not leaf:
            _add_halves(tree, front, scratch, update, width, height, border)
    return True


@compiled
def _add_elements(
    tree: Tree, leaf: int, values: Array, offsets: IntArray, scales: Array, panel: Array, update: Array
) -> None:
    width, border = tree.pivots[leaf + 1] - tree.pivots[leaf], tree.borders[leaf + 1] - tree.borders[leaf]
    for position in range(tree.spans[leaf, 0], tree.spans[leaf, 1]):
        element = tree.order[position]
        first, size = tree.starts[element], tree.starts[element + 1] - tree.starts[element]
        offset, scale = offsets[element], scales[element]
        for column in range(size):
            across = tree.slots[uintp(first + column)]
            for row in range(column, size):
                down = tree.slots[uintp(first + row)]
                left, low = min(across, down), max(across, down)
                value = scale * values[uintp(offset + column * size + row)]
                if left >= width:
                    update[uintp((left - width) * border + low - width)] += value
                elif left >= 0:
                    panel[uintp(left * (width + border) + low)] += value


@compiled
def _add_halves(tree: Tree, front: int, scratch: Array, target: Array, start: int, stop: int, height: int) -> None:
    """To the front's columns from `start` to `stop`, which `target` holds from row `start` on."""
    for half in (tree.lower[front], front - 1):
        first, size = tree.borders[half], tree.borders[half + 1] - tree.borders[half]
        for column in range(size):
            across = tree.places[first + column]
            if start <= across < stop:
                source, shift = tree.updates[half] + column * size, (across - start) * height - start
                for row in range(column, size):
                    target[uintp(shift + tree.places[uintp(first + row)])] += scratch[uintp(source + row)]


@compiled
def _eliminate(sizes: IntArray, panel: Array, update: Array, adding: bool) -> None:
    """`sizes` are the pivots, the border and their sum, and then LAPACK's verdict."""
    width, border, height, verdict = _at(sizes, 0), _at(sizes, 1), _at(sizes, 2), _at(sizes, 3)
    lower, right, turned, plain = _at(_LETTERS, 0), _at(_LETTERS, 1), _at(_LETTERS, 2), _at(_LETTERS, 3)
    top, below, one, minus_one = _at(panel, 0), _at(panel, sizes[0]), _at(_SCALARS, 1), _at(_SCALARS, 2)
    _potrf(lower, width, top, height, verdict)
    if sizes[1] and not sizes[3]:
        _trsm(right, lower, turned, plain, border, width, one, top, height, below, height)
        _syrk(lower, plain, border, width, minus_one, below, height, _at(_SCALARS, adding), _at(update, 0), border)


@numba.njit(inline="always")
def _at(array: Any, index: Any) -> Any:
    return numba.intp(array.ctypes.data) + array.itemsize * index


@compiled
def forward(tree: Tree, factor: Array, vectors: Array, start: int, work: Array) -> None:
    """Solves with L, in place, for as many columns from `start` on as `work` has rows.

    What is left on the kept unknowns is their condensed load.
    """
    for front in range(len(tree.lower)):
        width, height = _gather(tree, front, vectors, start, work)
        for column in range(width):
            first = tree.panels[front] + column * height
            inverse = 1.0 / factor[first + column]
            for vector in range(len(work)):
                value = work[vector, column] = work[vector, column] * inverse
                for row in range(uintp(column + 1), uintp(height)):
                    work[vector, row] -= value * factor[uintp(first) + row]
        _scatter(tree, front, work, height, vectors, start)


@compiled
def backward(tree: Tree, factor: Array, vectors: Array, start: int, work: Array) -> None:
    """Likewise with Lᵀ, given the solution on the kept unknowns."""
    for front in range(len(tree.lower) - 1, -1, -1):
        width, height = _gather(tree, front, vectors, start, work)
        for column in range(width - 1, -1, -1):
            first = tree.panels[front] + column * height
            inverse = 1.0 / factor[first + column]
            for vector in range(len(work)):
                total = 0.0
                for row in range(uintp(column + 1), uintp(height)):
                    total += work[vector, row] * factor[uintp(first) + row]
                work[vector, column] = (work[vector, column] - total) * inverse
        _scatter(tree, front, work, width, vectors, start)


@compiled
def _gather(tree: Tree, front: int, vectors: Array, start: int, work: Array) -> tuple[int, int]:
    """Copies the front's entries to `work`, and returns the counts of its pivots and of all its rows."""
    pivot, first = tree.pivots[front], tree.borders[front]
    width = tree.pivots[front + 1] - pivot
    height = width + tree.borders[front + 1] - first
    for vector in range(len(work)):
        for row in range(width):
            work[vector, row] = vectors[uintp(tree.eliminated[uintp(pivot + row)]), uintp(start + vector)]
        for row in range(height - width):
            work[vector, uintp(width + row)] = vectors[uintp(tree.rows[uintp(first + row)]), uintp(start + vector)]
    return width, height


@compiled
def _scatter(tree: Tree, front: int, work: Array, count: int, vectors: Array, start: int) -> None:
    pivot, first = tree.pivots[front], tree.borders[front]
    width = tree.pivots[front + 1] - pivot
    for vector in range(len(work)):
        for row in range(width):
            vectors[uintp(tree.eliminated[uintp(pivot + row)]), uintp(start + vector)] = work[vector, row]
        for row in range(count - width):
            vectors[uintp(tree.rows[uintp(first + row)]), uintp(start + vector)] = work[vector, uintp(width + row)]
