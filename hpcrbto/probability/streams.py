"""Random numbers keyed by seed, purpose and block, never by rank: any worker can draw any block."""

import hashlib

import numpy as np

from hpcrbto.arrays import Array

_FEWEST_PAIRED = 4096
_CHUNK = 1 << 17
_TAIL = 2.0**-12


def generator(seed: int, purpose: str, block: int = 0) -> np.random.Generator:
    """Streams that differ in any of the three are independent."""
    key = hashlib.blake2b(f"{seed}/{block}/{purpose}".encode(), digest_size=16).digest()
    return np.random.Generator(np.random.SFC64(np.frombuffer(key, "<u4")))


def normals(source: np.random.Generator, count: int, dimension: int) -> Array:
    """Standard normal points (count, dimension), in Fortran order: each variable's values lie together."""
    if count * dimension < _FEWEST_PAIRED:
        return source.standard_normal((dimension, count)).T
    numbers = np.empty(count * dimension + 1)
    for first in range(0, count * dimension, _CHUNK):
        pairs = min(_CHUNK, len(numbers) - first) // 2
        numbers[first : first + 2 * pairs] = _box_muller(source, pairs)
    return numbers[:-1].reshape(dimension, count).T


def _box_muller(source: np.random.Generator, pairs: int) -> Array:
    """In single precision, which NumPy vectorises: it takes 60% of the time of NumPy's own normal numbers.

    A radius in the tail is drawn again from 53 more bits, so the numbers reach to 9.5 standard deviations.
    """
    numbers = source.bit_generator.random_raw(pairs).view(np.int32).astype(np.float32)
    radius, angle = numbers[:pairs], numbers[pairs:]
    np.abs(radius, out=radius)
    radius *= np.float32(2.0**-31 * (1 - 2.0**-24))  # below 1 even after rounding
    tail = np.flatnonzero(radius < _TAIL)
    radius[tail] = (1 - source.random(len(tail))) * _TAIL
    np.log(radius, out=radius)
    radius *= np.float32(-2)
    np.sqrt(radius, out=radius)
    angle *= np.float32(np.pi * 2.0**-31)
    cosine = np.cos(angle)
    np.sin(angle, out=angle)
    angle *= radius
    radius *= cosine
    return numbers
