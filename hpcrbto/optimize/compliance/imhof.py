"""The exact distribution of a quadratic form in normal variables, after Imhof (1961), in any dimension.

With K the cumulant generating function of Q = zᵀMz, P(Q > t) is the integral of exp(K(s) − st) / (2πi s) along any
line that passes upward between 0 and K's first singularity. Imhof takes the imaginary axis. Here the line is a
hyperbola through the saddle point: the integrand then hardly oscillates, far tails keep their relative accuracy, and
the trapezoidal rule gives some 12 digits from 130 points.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcrbto.arrays import Array
from hpcrbto.optimize.compliance.quantile import Expansion, level_with_tail

Complex = NDArray[np.complexfloating[Any, Any]]

_LEAN = np.pi / 8  # of the asymptotes from the vertical; beyond π/4 a nearly normal Q would make the integrand grow
_STEP = 0.07
_DISTANCES = np.geomspace(1e-4, 10, 96)  # trial saddle points, by their distance from the singularity


@dataclass(frozen=True)
class QuadraticForm:
    """Q = constant + Σ 2 slopes[j] y[j] + curvatures[j] y[j]², with y = axesᵀu."""

    constant: float
    slopes: Array
    curvatures: Array  # ascending
    axes: Array

    @classmethod
    def of(cls, flexibility: Array) -> "QuadraticForm":
        curvatures, axes = np.linalg.eigh(flexibility[1:, 1:])
        curvatures = np.maximum(curvatures, 1e-16 * curvatures[-1])
        return cls(float(flexibility[0, 0]), flexibility[0, 1:] @ axes, curvatures, axes)

    @property
    def std(self) -> float:
        return float(np.sqrt(2 * self.curvatures @ self.curvatures + 4 * self.slopes @ self.slopes))

    @property
    def floor(self) -> float:
        """A level that Q exceeds with certainty, to round-off."""
        least = self.constant - float((self.slopes**2 / self.curvatures).sum())
        return max(0.0, least, self.constant + float(self.curvatures.sum()) - 8.5 * self.std)

    def cumulants(self, s: Any) -> Any:
        shrink = 1 - 2 * s[:, None] * self.curvatures
        return s * self.constant + 2 * s**2 * ((1 / shrink) @ self.slopes**2) - np.log(shrink).sum(axis=1) / 2


@dataclass(frozen=True)
class _Contour:
    """The upper half. An integral is the real part of a sum over the nodes."""

    nodes: Complex
    logarithms: Complex  # of exp(K(s)) ds / (πi)

    def weights(self, level: float) -> Complex:
        return np.exp(self.logarithms - self.nodes * level)

    def tail(self, level: float) -> tuple[float, float]:
        weights = self.weights(level)
        return float((weights / self.nodes).sum().real), float(weights.sum().real)


@dataclass(frozen=True)
class _Saddles:
    """Each point is the saddle for one level, whose tail it also approximates."""

    points: Array
    widths: Array
    levels: Array  # descending
    log_tails: Array  # ascending

    @classmethod
    def of(cls, form: QuadraticForm) -> "_Saddles":
        s = 1 / (2 * form.curvatures[-1] + form.std * _DISTANCES)
        variances, squares = 1 / (1 - 2 * s[:, None] * form.curvatures), form.slopes**2
        first = form.constant + variances @ form.curvatures + 2 * s * ((variances + variances**2) @ squares)
        second = 2 * variances**2 @ form.curvatures**2 + 4 * variances**3 @ squares
        levels, widths = first - 1 / s, 1 / np.sqrt(second + 1 / s**2)
        return cls(s, widths, levels, form.cumulants(s) - s * levels + np.log(widths / s / np.sqrt(2 * np.pi)))

    def contour(self, form: QuadraticForm, saddle: int, log_tail: float) -> _Contour:
        reach = 9 if log_tail < -1 else 36  # the integrand decays slowly for a level close to the least Q
        along = np.arange(0, reach, _STEP)
        path = np.sin(_LEAN) * (np.cosh(along) - 1) + 1j * np.cos(_LEAN) * np.sinh(along)
        tangent = np.cos(_LEAN) * np.cosh(along) - 1j * np.sin(_LEAN) * np.sinh(along)
        tangent[0] /= 2
        nodes = self.points[saddle] + self.widths[saddle] * path
        return _Contour(nodes, form.cumulants(nodes) + np.log(tangent * self.widths[saddle] * _STEP / np.pi))


def exceedance(flexibility: Array, level: float) -> float:
    """P(zᵀMz > level)."""
    if np.trace(flexibility[1:, 1:]) <= 1e-14 * flexibility[0, 0]:
        return float(flexibility[0, 0] > level)
    form = QuadraticForm.of(flexibility / level)
    if form.floor >= 1:
        return 1.0
    saddles = _Saddles.of(form)
    saddle = int(np.abs(saddles.levels - 1).argmin())
    return float(np.clip(saddles.contour(form, saddle, saddles.log_tails[saddle]).tail(1.0)[0], 0, 1))


def design_point(flexibility: Array, level: float) -> Array | None:
    """The nearest u with zᵀMz = level, if the mean is below that level and some u reaches it."""
    if flexibility[0, 0] >= level or np.trace(flexibility[1:, 1:]) <= 1e-14 * flexibility[0, 0]:
        return None
    form = QuadraticForm.of(flexibility / level)
    slopes, top = form.slopes.copy(), form.curvatures[-1]
    slopes[-1] += np.copysign(1e-9 * np.sqrt(top), slopes[-1])  # picks one of two points that tie
    low, high = 1e-12 * top, 1e12 * top
    for _ in range(50):  # for the multiplier with which y is parallel to the gradient
        shift = np.sqrt(low * high)
        y = slopes / (shift + (top - form.curvatures))
        low, high = (shift, high) if form.constant + y @ (2 * slopes + form.curvatures * y) > 1 else (low, shift)
    return form.axes @ y


@dataclass(frozen=True)
class ExactQuantile:
    pf: float

    def value(self, flexibility: Array) -> float:
        scale = float(np.trace(flexibility))
        return scale * self._solve(QuadraticForm.of(flexibility / scale))[0]

    def expansion(self, flexibility: Array) -> Expansion:
        """At a node s the weights tilt z into another normal vector, whose moments give the derivatives."""
        scale, size = float(np.trace(flexibility)), len(flexibility)
        form = QuadraticForm.of(flexibility / scale)
        level, contour = self._solve(form)
        weights = contour.weights(level)
        felt = abs(weights) > 1e-18 * abs(weights[0])
        weights, s = weights[felt], contour.nodes[felt]
        weights /= weights.sum().real

        variances = 1 / (1 - 2 * s[:, None] * form.curvatures)
        means = np.column_stack([np.ones(len(s)), (2 * s[:, None] * variances * form.slopes) @ form.axes.T])
        outer = means[:, :, None] * means[:, None, :]
        spread = np.zeros_like(outer)
        spread[:, 1:, 1:] = (form.axes * variances[:, None, :]) @ form.axes.T
        outer, spread = outer.reshape(len(s), -1), spread.reshape(len(s), -1)

        def products(first: Complex, second: Complex) -> Array:
            return ((first.T * (weights * s)) @ second).real.reshape((size,) * 4)

        def hessian() -> Array:
            centred = outer + spread - gradient
            paired = products(spread, spread + outer) + products(outer, spread)  # the covariance of zzᵀ, by Isserlis
            return (products(centred, centred) + paired.transpose(0, 2, 1, 3) + paired.transpose(0, 2, 3, 1)) / scale

        gradient = (weights @ (outer + spread)).real
        return Expansion(scale * level, gradient.reshape(size, size), hessian)

    def _solve(self, form: QuadraticForm) -> tuple[float, _Contour]:
        saddles = _Saddles.of(form)
        saddle = int(np.abs(saddles.log_tails - np.log(min(self.pf, 0.4))).argmin())
        contour, floor = saddles.contour(form, saddle, np.log(self.pf)), form.floor
        guess = max(float(saddles.levels[saddle]), floor + 0.1 * form.std)
        return level_with_tail(contour.tail, self.pf, floor, guess), contour
