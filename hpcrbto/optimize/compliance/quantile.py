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


@dataclass(frozen=True)
class Expansion:
    value: float
    gradient: Array  # (n, n)
    hessian: Callable[[], Array]  # (n, n, n, n), symmetric within each pair of axes and between the pairs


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
        return Expansion(self.value(flexibility), self.weights, lambda: np.zeros(self.weights.shape * 2))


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
        gradient = self.mixing @ inner.gradient @ self.mixing.T
        return Expansion(inner.value, gradient, lambda: in_basis(inner.hessian(), self.mixing.T))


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


def in_basis(hessian: Array, basis: Array) -> Array:
    """The Hessian in N, where M = basis N basisᵀ."""
    for _ in range(4):
        hessian = np.tensordot(hessian, basis, (0, 0))
    return hessian
