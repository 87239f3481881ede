"""What a cell of intermediate density carries, weighs and feels. Each function gives a factor and its slope."""

import numpy as np

from hpcrbto.arrays import Array

PENALTY = 3.0
_LEAST_STIFFNESS = 1e-7
_FADING = 0.06


def stiffness(densities: Array, penalty: float = PENALTY) -> tuple[Array, Array]:
    """SIMP (Bendsøe 1989). A density of exactly 0 is no cell at all."""
    power = (1 - _LEAST_STIFFNESS) * densities ** (penalty - 1)
    return np.where(densities > 0, _LEAST_STIFFNESS + power * densities, 0.0), penalty * power


def weight(densities: Array) -> tuple[Array, Array]:
    """The density, but fading as fast as the stiffness near 0, where cells would otherwise sag without bound."""
    rest = 1 - densities
    divisor = densities**2 + _FADING * rest**2
    factor = densities**3 / divisor
    return factor, (3 * densities**2 - 2 * factor * (densities - _FADING * rest)) / divisor


def stress(densities: Array) -> tuple[Array, Array]:
    """The share of the solid material's stress that counts: relaxed, so that cells can vanish (Le et al. 2010)."""
    root = np.sqrt(densities)
    return root, np.divide(0.5, root, out=np.zeros(len(root)), where=root > 0)
