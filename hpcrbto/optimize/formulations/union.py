"""The reliability index of an event from those of its half-spaces, as a smooth function with a cheap gradient.

Far out, correlated normal variables exceed their limits as in the model of Hüsler and Reiss (1989): a union has the
probability E[max_k p_k A_k], where A_k ∝ exp(κ α_k·W) has mean 1. That is exact for one half-space and for parallel
ones, and tends to the sum for unrelated ones. The mean is over fixed samples of W, and the maximum is rounded off.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hpcrbto.arrays import Array, IntArray
from hpcrbto.modes import Event, Modes
from hpcrbto.optimize.formulations.planes import Planes
from hpcrbto.probability.streams import generator

_SAMPLES = 4096


class Union:
    """Accurate near `beta`. `softness` is the difference in β over which one plane takes over from a parallel one."""

    def __init__(self, planes: Planes, modes: Modes, event: Event, beta: float, softness: float) -> None:
        self._knee = beta - 1.0
        rate = float(_hazard(np.array(max(beta, 0.5))))
        self._blur = softness * rate
        members = np.flatnonzero(np.isin(planes.columns, modes.columns_of(event)))
        labels = modes.mode[planes.columns[members]] if event == "sum" else np.zeros(len(members), int)
        groups = np.split(members, np.flatnonzero(np.diff(labels)) + 1)
        self._alone: IntArray = np.array([group[0] for group in groups if len(group) == 1], int)
        joint = [group for group in groups if len(group) > 1]
        self._joint = [(group, _log_factors(rate * planes.normals[group], _SAMPLES // len(joint))) for group in joint]

    def index(self, betas: Array) -> tuple[float, Array, Callable[[], Array]]:
        """With its gradient in `betas`, and the overlaps for `union_curvature`.

        Well below the target it goes on in a straight line, and so never saturates.
        """
        betas = np.minimum(betas, 1e6)
        bent = np.maximum(betas, self._knee)
        logs = log_ndtr(-bent) + _hazard(bent) * (bent - betas)
        top = max([logs[self._alone].max(initial=-np.inf), *(logs[group].max() for group, _ in self._joint)])
        shares, rounded = np.zeros(len(betas)), []
        shares[self._alone] = np.exp(logs[self._alone] - top)
        for group, factors in self._joint:
            peaks, parts = soft_maximum(logs[group] - top + factors, self._blur)
            rounded.append((group, np.exp(peaks) / len(peaks), parts))
            shares[group] = rounded[-1][1] @ parts

        def overlaps() -> Array:
            matrix = np.diag(shares)
            for group, masses, parts in rounded:
                matrix[np.ix_(group, group)] = (parts.T * masses) @ parts
            return matrix / shares.sum()

        total, at_knee = top + np.log(shares.sum()), log_ndtr(-self._knee)
        inner = -ndtri_exp(min(total, at_knee))
        rate = _hazard(inner)
        index = float(inner - max(total - at_knee, 0.0) / rate)
        return index, shares / shares.sum() * _hazard(bent) / rate, overlaps


def union_curvature(slopes: Array, overlaps: Array, softness: float, beta: float) -> Array:
    """How a union's index bends down as its parts take over from each other, were they linear in the design.

    `slopes` (parts, variables) are the gradients of their indices. `overlaps` (parts, parts) adds up to 1.
    """
    shares = overlaps.sum(axis=1)
    tied, apart = np.diag(shares) - overlaps, overlaps - np.outer(shares, shares)
    return slopes.T @ (tied / softness + max(beta, 1.0) * apart) @ slopes


def soft_maximum(values: Array, blur: float) -> tuple[Array, Array]:
    """Of each row, and its gradient."""
    peaks = values.max(axis=1, keepdims=True)
    parts = np.exp(np.maximum((values - peaks) / blur, -50.0))
    totals = parts.sum(axis=1, keepdims=True)
    return (peaks + blur * np.log(totals))[:, 0], parts / totals


def _hazard(beta: Array) -> Array:
    """How fast the logarithm of Φ(−β) falls."""
    near = np.minimum(beta, 100.0)
    return np.exp(-0.5 * near * near - log_ndtr(-near)) / np.sqrt(2 * np.pi) + (beta - near)


def _log_factors(centres: Array, count: int) -> Array:
    """log A, (samples, planes), with W drawn about each plane in turn and weighted accordingly."""
    each = max(count // len(centres), 4)
    noise = generator(0, "union").standard_normal((each * len(centres), centres.shape[1]))
    logs = (np.tile(centres, (each, 1)) + noise) @ centres.T - 0.5 * (centres**2).sum(axis=1)
    factors = np.maximum(soft_maximum(logs, 1.0)[1], 1e-300)
    return np.log(factors / factors.mean(axis=0))
