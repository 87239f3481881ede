"""The local coordinate systems in which input decks may give their nodes."""

from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array
from hpcrbto.geometry.formats.raw import MeshFault


@dataclass(frozen=True)
class Frame:
    origin: Array
    axes: Array  # (3, 3), one unit vector a row

    @classmethod
    def by_z_axis(cls, origin: Array, on_z: Array, in_xz: Array) -> "Frame":
        z = unit(on_z - origin)
        y = unit(np.cross(z, in_xz - origin))
        return cls(origin, np.array([np.cross(y, z), y, z]))

    def place(self, coordinates: Array, system: str = "R") -> Array:
        """Global points from Rectangular, Cylindrical (r, θ, z) or Spherical (r, θ from z, φ) ones, in degrees."""
        return self.origin + rectangular(coordinates, system) @ self.axes


def rectangular(coordinates: Array, system: str) -> Array:
    if system == "R":
        return coordinates
    radius, theta, phi = coordinates[:, 0], np.radians(coordinates[:, 1]), np.radians(coordinates[:, 2])
    if system == "C":
        return np.column_stack([radius * np.cos(theta), radius * np.sin(theta), coordinates[:, 2]])
    ring = radius * np.sin(theta)
    return np.column_stack([ring * np.cos(phi), ring * np.sin(phi), radius * np.cos(theta)])


def rotated(points: Array, start: Array, end: Array, degrees: float) -> Array:
    """Rodrigues' formula, about the axis from `start` to `end`."""
    axis, arms, angle = unit(end - start), points - start, np.radians(degrees)
    along = np.outer(arms @ axis, axis)
    return start + along + (arms - along) * np.cos(angle) + np.cross(axis, arms) * np.sin(angle)


def unit(vector: Array) -> Array:
    length = np.linalg.norm(vector)
    if not length > 0:
        raise MeshFault("defines an axis by points that coincide or lie in a line")
    return vector / length
