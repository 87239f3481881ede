"""Each distribution as a rising function x(z) of a standard normal variable, accurate in both tails.

Whatever lies above the median goes through the survival function, since Φ(z) rounds to 1 from z = 8.3 on.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from hpcrbto.arrays import Array
from hpcrbto.probability.table import Function, Table

NODES = np.linspace(-14.0, 14.0, 1401)
"""With WEIGHTS, a rule for expectations over z. On smooth functions the trapezoidal rule is exact to round-off."""
WEIGHTS = np.exp(-0.5 * NODES**2) / np.exp(-0.5 * NODES**2).sum()

_FEWEST_TABULATED = 2048
_FARTHEST = 37.0  # beyond this z the tail's probability underflows


def log_density(z: Array) -> Array:
    """Of the standard normal distribution."""
    return -0.5 * z * z - 0.5 * np.log(2 * np.pi)


class Marginal(ABC):
    @abstractmethod
    def physical(self, z: Array) -> Array:
        """x(z), as a new array."""

    @abstractmethod
    def slope(self, z: Array) -> Array:
        """dx/dz."""

    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""

    def sampled(self, z: Array) -> Array:
        """As `physical`, but for a large batch from a table: up to ten times as fast, and equal to 1e-8 or better."""
        return self.physical(z) if z.size < _FEWEST_TABULATED else self._table(z)

    @cached_property
    def _table(self) -> Function:
        table = Table(self.physical, self.slope)
        return table if table.error(self.moments()[1]) < 1e-8 else self.physical


class Unbounded(Marginal):
    """A distribution that `lower` and `upper` may truncate."""

    @abstractmethod
    def standard(self, x: float) -> float:
        """z(x), which is infinite outside the support."""


@dataclass(frozen=True)
class Normal(Unbounded):
    mean: float
    std: float

    def physical(self, z: Array) -> Array:
        x = z * self.std
        if self.mean:
            x += self.mean
        return x

    sampled = physical

    def slope(self, z: Array) -> Array:
        return np.full_like(z, self.std)

    def standard(self, x: float) -> float:
        return (x - self.mean) / self.std

    def moments(self) -> tuple[float, float]:
        return self.mean, self.std


@dataclass(frozen=True)
class Lognormal(Unbounded):
    mean: float
    std: float

    @cached_property
    def _logarithm(self) -> Normal:
        variance = np.log1p((self.std / self.mean) ** 2)
        return Normal(float(np.log(self.mean) - variance / 2), float(np.sqrt(variance)))

    def physical(self, z: Array) -> Array:
        x = self._logarithm.physical(z)
        return np.exp(x, out=x)

    sampled = physical

    def slope(self, z: Array) -> Array:
        return self._logarithm.std * self.physical(z)

    def standard(self, x: float) -> float:
        return self._logarithm.standard(np.log(x)) if x > 0 else -np.inf

    def moments(self) -> tuple[float, float]:
        return self.mean, self.std


@dataclass(frozen=True)
class Uniform(Marginal):
    lower: float
    upper: float

    def physical(self, z: Array) -> Array:
        span = self.upper - self.lower
        if abs(self.upper) < abs(self.lower):  # count from the end nearer to 0, where floats are finer
            return self.upper - span * special.ndtr(-z)
        return self.lower + span * special.ndtr(z)

    def slope(self, z: Array) -> Array:
        return (self.upper - self.lower) * np.exp(log_density(z))

    def moments(self) -> tuple[float, float]:
        return (self.lower + self.upper) / 2, (self.upper - self.lower) / 12**0.5


def _hazard_rate(z: Array) -> Array:
    """The derivative of the logarithm of -log Φ(-z)."""
    z = np.maximum(z, -_FARTHEST)
    tail = special.log_ndtr(-z)
    return np.exp(log_density(z) - tail) / -tail


def _log_hazard(z: Array) -> Array:
    """log(-log Φ(-z)): the Gumbel variable of minima, of which Gumbel's and Weibull's are simple functions."""
    return np.log(-special.log_ndtr(-np.maximum(z, -_FARTHEST)))


@dataclass(frozen=True)
class Gumbel(Unbounded):
    """Of maxima."""

    mean: float
    std: float

    @property
    def _scale(self) -> float:
        return self.std * 6**0.5 / np.pi

    def physical(self, z: Array) -> Array:
        return self.mean - self._scale * (np.euler_gamma + _log_hazard(-z))

    def slope(self, z: Array) -> Array:
        return self._scale * _hazard_rate(-z)

    def standard(self, x: float) -> float:
        with np.errstate(over="ignore"):
            return float(special.ndtri_exp(-np.exp((self.mean - x) / self._scale - np.euler_gamma)))

    def moments(self) -> tuple[float, float]:
        return self.mean, self.std


@dataclass(frozen=True)
class Weibull(Unbounded):
    """With two parameters. The exponential distribution is the case std = mean."""

    mean: float
    std: float

    @cached_property
    def _power(self) -> float:
        """One over the shape, by bisection of its logarithm."""
        if self.std == self.mean:
            return 1.0
        wanted, low, high = np.log1p((self.std / self.mean) ** 2), 1e-9, 100.0
        for _ in range(60):
            middle = (low * high) ** 0.5
            if special.gammaln(1 + 2 * middle) - 2 * special.gammaln(1 + middle) < wanted:
                low = middle
            else:
                high = middle
        return low

    @cached_property
    def _scale(self) -> float:
        return float(self.mean / special.gamma(1 + self._power))

    def physical(self, z: Array) -> Array:
        return self._scale * (-special.log_ndtr(-z)) ** self._power

    def slope(self, z: Array) -> Array:
        return self.physical(z) * self._power * _hazard_rate(z)

    def standard(self, x: float) -> float:
        with np.errstate(over="ignore"):
            return float(-special.ndtri_exp(-np.power(max(x, 0.0) / self._scale, 1 / self._power)))

    def moments(self) -> tuple[float, float]:
        return self.mean, self.std


@dataclass(frozen=True)
class Gamma(Unbounded):
    mean: float
    std: float

    @property
    def _shape(self) -> float:
        return (self.mean / self.std) ** 2

    def physical(self, z: Array) -> Array:
        return self.mean / self._shape * np.exp(_log_gamma(self._shape, z))

    def sampled(self, z: Array) -> Array:
        return self.mean / self._shape * np.exp(_gamma_table(self._shape)(z))

    def slope(self, z: Array) -> Array:
        logarithm = _log_gamma(self._shape, z)
        return self.mean / self._shape * np.exp(logarithm) * _log_gamma_slope(self._shape, z, logarithm)

    def standard(self, x: float) -> float:
        reduced = max(x, 0.0) * self._shape / self.mean
        if x > self.mean:
            return float(-special.ndtri(special.gammaincc(self._shape, reduced)))
        return float(special.ndtri(special.gammainc(self._shape, reduced)))

    def moments(self) -> tuple[float, float]:
        return self.mean, self.std


def _log_gamma(shape: float, z: Array) -> Array:
    z = np.clip(z, -_FARTHEST, _FARTHEST)
    tail = special.ndtr(-np.abs(z))
    x = np.where(z > 0, special.gammainccinv(shape, tail), special.gammaincinv(shape, tail))
    underflowed = (special.log_ndtr(z) + special.gammaln(shape + 1)) / shape  # the series' first term
    return np.where(x > 1e-290, np.log(np.maximum(x, 1e-290)), underflowed)


def _log_gamma_slope(shape: float, z: Array, logarithm: Array) -> Array:
    z = np.clip(z, -_FARTHEST, _FARTHEST)
    return np.exp(log_density(z) + special.gammaln(shape) + np.exp(logarithm) - shape * logarithm)


@lru_cache(maxsize=64)
def _gamma_table(shape: float) -> Table:
    """Of the logarithm, which stays smooth however skewed the variable is."""
    return Table(lambda z: _log_gamma(shape, z), lambda z: _log_gamma_slope(shape, z, _log_gamma(shape, z)))


@dataclass(frozen=True)
class Truncated(Marginal):
    """The parent's probability between the bounds, scaled up to 1."""

    parent: Unbounded
    lower: float
    upper: float

    @cached_property
    def _cuts(self) -> tuple[float, float]:
        return self.parent.standard(self.lower), self.parent.standard(self.upper)

    @cached_property
    def kept(self) -> float:
        low, high = self._cuts
        return float(special.ndtr(-low) - special.ndtr(-high) if low > 0 else special.ndtr(high) - special.ndtr(low))

    def _parent_z(self, z: Array) -> Array:
        low, high = self._cuts
        z = np.clip(z, -_FARTHEST, _FARTHEST)
        below = special.ndtr(low) + self.kept * special.ndtr(z)
        above = special.ndtr(-high) + self.kept * special.ndtr(-z)
        return np.copysign(special.ndtri(np.maximum(np.minimum(below, above), 1e-305)), below - above)

    def physical(self, z: Array) -> Array:
        return np.clip(self.parent.physical(self._parent_z(z)), self.lower, self.upper)

    def slope(self, z: Array) -> Array:
        inner = self._parent_z(z)
        return self.parent.slope(inner) * self.kept * np.exp(log_density(z) - log_density(inner))

    def moments(self) -> tuple[float, float]:
        x = self.physical(NODES)
        mean = WEIGHTS @ x
        return float(mean), float(np.sqrt(WEIGHTS @ (x - mean) ** 2))
