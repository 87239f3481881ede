"""Random numbers keyed by seed, purpose and block, never by rank: any worker can draw any block."""

import hashlib

import numpy as np

from hpcrbto.arrays import Array


def generator(seed: int, purpose: str, block: int = 0) -> np.random.Generator:
    """Streams that differ in any of the three are independent."""
    key = hashlib.blake2b(f"{seed}/{block}/{purpose}".encode(), digest_size=16).digest()
    return np.random.Generator(np.random.SFC64(np.frombuffer(key, "<u4")))


def normals(source: np.random.Generator, count: int, dimension: int) -> Array:
    """Standard normal points (count, dimension), in Fortran order: each variable's values lie together."""
    return source.standard_normal((dimension, count)).T
