"""A truss's collapse load with its kinks rounded off, for an optimiser to steer by.

In a light truss many mechanisms tie, and the slope of any one of them leads nowhere. The logarithm of the collapse
factor is the least, over motions u, of Σ|t| − log(f·u) − 1, where t is a bar's strength times its stretch. Here |t|
becomes √(t² + μ²) − μ, which is smooth and lowers the factor by the share μ for each bar that yields.
"""

import numpy as np
from scipy import sparse

from hpcrbto.arrays import Array
from hpcrbto.errors import RunError

_ENTRIES = 1 << 20  # of the Hessians that are held at once
_DIGITS = 11  # samples that agree so far, but for a factor, are one
_WEAKEST = 1e-12  # of the strongest bar
_MAX_ITERATIONS = 100
_AIMED_AT, _ACCEPTED = 1e-12, 1e-4  # Newton's decrement, which is about the share by which a ratio is too low


def rounded_collapses(
    equilibrium: sparse.sparray, loads: Array, strengths: Array, gap: float
) -> tuple[Array, Array, Array, Array]:
    """The fields of `Collapse` for loads (samples, dofs) and strengths (samples, bars), with a row for each sample.

    Each ratio is above the true one by at most the share `gap`.
    """
    dofs, bars = equilibrium.shape
    load_unit, force_unit = np.abs(loads).max(axis=1, initial=0.0), strengths.max(axis=1)
    ratios = np.where(np.isfinite(load_unit + force_unit), np.where(load_unit > 0, np.inf, 0.0), np.nan)
    mechanisms, (forces, by_strength) = np.zeros(loads.shape), np.zeros((2, *strengths.shape))
    rows = np.flatnonzero(np.isinf(ratios) & (force_unit > 0))
    if not len(rows):
        return ratios, forces, mechanisms, by_strength

    load_unit, force_unit = load_unit[rows, None], force_unit[rows, None]
    load, strength = loads[rows] / load_unit, np.maximum(strengths[rows] / force_unit, _WEAKEST)
    keys = np.ascontiguousarray(np.round(np.hstack([load, strength]), _DIGITS) + 0.0)
    _, distinct, twin = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    matrix, rounding = sparse.csr_array(equilibrium), gap / bars
    blocks = np.array_split(distinct, min(len(distinct), 1 + len(distinct) * (dofs**2 + bars) // _ENTRIES))
    motions = np.vstack([_motions(matrix, load[block], strength[block], rounding) for block in blocks])[twin]

    stretches, work = motions @ matrix, np.sum(load * motions, axis=1, keepdims=True)
    roots = np.hypot(strength * stretches, rounding)
    scaled = work * np.exp(1 - np.sum(roots - rounding, axis=1, keepdims=True))
    ratio, used = scaled * load_unit / force_unit, strength * stretches / roots
    ratios[rows], mechanisms[rows] = ratio[:, 0], ratio * motions / (work * load_unit)
    forces[rows] = force_unit * strength * used * work / scaled
    by_strength[rows] = -ratio * used * stretches / force_unit
    return ratios, forces, mechanisms, by_strength


def _motions(equilibrium: sparse.csr_array, loads: Array, strengths: Array, rounding: float) -> Array:
    """By a primal-dual Newton method, whose dual variables `used` are the bars' forces over their strengths."""
    dofs, bars = equilibrium.shape
    ones = np.ones((dofs, 1))
    squares = sparse.kron(equilibrium, ones, "csr").multiply(sparse.kron(ones, equilibrium, "csr")).T

    def solve(weights: Array, spring: Array, right: Array) -> Array:
        matrices = (weights @ squares).reshape(-1, dofs, dofs) + spring[:, :, None] * spring[:, None, :]
        diagonal = np.einsum("sii->si", matrices)
        diagonal += 1e-14 * diagonal + _WEAKEST**3
        return np.linalg.solve(matrices, right[..., None])[..., 0]

    motions = solve(strengths, 0 * loads, loads)
    motions /= np.sum(strengths * np.abs(motions @ equilibrium), axis=1, keepdims=True) + _WEAKEST
    rows, used = np.arange(len(loads)), np.zeros(strengths.shape)
    for iteration in range(_MAX_ITERATIONS):
        load, strength, width = loads[rows], strengths[rows], max(rounding, 0.5**iteration / bars)
        powers, work = strength * (motions[rows] @ equilibrium), np.sum(load * motions[rows], axis=1, keepdims=True)
        roots = np.hypot(powers, width)
        bend = (1 - used * powers / roots) / roots
        residual = load / work - (strength * powers / roots) @ equilibrium.T
        step = solve(strength**2 * bend, load / work, residual)
        change = strength * (step @ equilibrium)
        used = np.clip(powers / roots + bend * change, -1.0, 1.0)
        motions[rows] += _lengths(powers, change, np.sum(load * step, axis=1) / work[:, 0], width)[:, None] * step
        decrements = np.sum(residual * step, axis=1)
        unsettled = (decrements > _AIMED_AT) | (width > rounding)
        rows, used = rows[unsettled], used[unsettled]
        if not len(rows):
            break
    if (decrements > _ACCEPTED).any():
        raise RunError("the smooth collapse load that the optimiser steers by did not converge")
    return motions


def _lengths(powers: Array, change: Array, gain: Array, width: float) -> Array:
    """Of steps that change the powers so and the work by the share `gain`, halved until they go downhill."""
    lengths, rows = 1 / np.maximum(1.0, -2 * gain), np.arange(len(gain))
    for _ in range(30):
        moved = powers[rows] + lengths[rows, None] * change[rows]
        rise = np.sum(np.hypot(moved, width) - np.hypot(powers[rows], width), axis=1)
        rows = rows[rise > np.log1p(lengths[rows] * gain[rows]) + 1e-14]
        if not len(rows):
            break
        lengths[rows] /= 2
    return lengths
