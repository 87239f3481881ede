"""The compliance that is exceeded with a given probability, as a function of the flexibility matrix.

With loads F z and z = (1, u), u standard normal, the compliance is zᵀMz, where M = FᵀK⁻¹F. Its quantile q(M) is
homogeneous of degree one, and the gradient of q is positive semi-definite.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcrbto.arrays import Array

_PROBES = 24


@dataclass(frozen=True)
class Expansion:
    value: float
    gradient: Array  # (n, n)
    hessian: Array  # (n, n, n, n), symmetric within each pair of axes and between the pairs


class Quantile(Protocol):
    def value(self, flexibility: Array) -> float: ...

    def expansion(self, flexibility: Array) -> Expansion: ...


@dataclass(frozen=True)
class WeightedSum:
    """The sum of `weights` times M: a deterministic compliance, a weighted sum of load cases, or a mean."""

    weights: Array  # (n, n) positive semi-definite

    def value(self, flexibility: Array) -> float:
        return float(np.vdot(self.weights, flexibility))

    def expansion(self, flexibility: Array) -> Expansion:
        return Expansion(self.value(flexibility), self.weights, np.zeros(self.weights.shape * 2))


@dataclass(frozen=True)
class Mixed:
    """A quantile in terms of other loads: those of `inner` are these times `mixing`."""

    inner: Quantile
    mixing: Array  # (these loads, the inner ones)

    def inner_flexibility(self, flexibility: Array) -> Array:
        return self.mixing.T @ flexibility @ self.mixing

    def value(self, flexibility: Array) -> float:
        return self.inner.value(self.inner_flexibility(flexibility))

    def expansion(self, flexibility: Array) -> Expansion:
        inner = self.inner.expansion(self.inner_flexibility(flexibility))
        hessian = inner.hessian
        for _ in range(4):
            hessian = np.tensordot(hessian, self.mixing, (0, 1))
        return Expansion(inner.value, self.mixing @ inner.gradient @ self.mixing.T, hessian)


def level_with_tail(tail: Callable[[float], tuple[float, float]], pf: float, low: float, guess: float) -> float:
    """The level above `low` that is exceeded with probability pf. `tail` gives that probability, and the density."""
    high, level = math.inf, guess
    for _ in range(200):
        beyond, density = tail(level)
        low, high = (level, high) if beyond > pf else (low, level)
        step = math.log(beyond / pf) * beyond / density if beyond > 0 and density > 0 else math.nan
        if abs(step) <= 1e-9 * level:
            return level + step
        if high - low <= 1e-13 * level:
            break
        level = level + step if low < level + step < min(high, 4 * level) else min((low + high) / 2, 4 * level)
    return level


def looks_convex(quantile: Quantile, flexibility: Array) -> bool:
    """Whether q curves upward at this matrix, and lies above its tangent plane there at the edges of its domain.

    A lower bound on the volume needs that tangent plane to lie below q everywhere. It does where the tail is thin
    enough, but no threshold is known. The probes are the matrices of rank one, where it fails first.
    """
    size, at = len(flexibility), quantile.expansion(flexibility)
    values, vectors = np.linalg.eigh(flexibility)
    root = vectors * np.sqrt(np.maximum(values, 0))
    hessian = at.hessian
    for _ in range(4):
        hessian = np.tensordot(hessian, root, (0, 0))
    if np.linalg.eigvalsh(hessian.reshape(size**2, -1))[0] < -1e-6 * at.value:
        return False
    axes = np.linalg.eigh(root.T @ at.gradient @ root)[1]
    directions = np.vstack([axes.T, np.random.default_rng(0).standard_normal((_PROBES, size))]) @ root.T
    probes = [np.outer(direction, direction) + 1e-6 * flexibility for direction in directions]
    return all(quantile.value(probe) >= (1 - 1e-6) * np.vdot(at.gradient, probe) for probe in probes)
