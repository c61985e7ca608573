"""Points as vectors of three numbers, so that one set of formulas serves the sphere and the plane."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def median(values: np.ndarray) -> float:
    """Of the finite values; NaN if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


@dataclass(frozen=True)
class PlaneOrSphere:
    """The unit sphere, with coordinates in degrees, or the plane z = 0. Vectors lie along the last axis."""

    spherical: bool

    def vectors(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not self.spherical:
            return np.stack([x, y, 0 * (x + y)], axis=-1)
        longitude, latitude = np.radians(x), np.radians(y)
        cosine = np.cos(latitude)
        return np.stack([cosine * np.cos(longitude), cosine * np.sin(longitude), np.sin(latitude)], axis=-1)

    def coordinates(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = np.moveaxis(vectors, -1, 0)
        if not self.spherical:
            return x, y
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The nearest points of the surface."""
        return vectors / length(vectors)[..., None].clip(1e-300) if self.spherical else vectors

    def normal(self, points: np.ndarray) -> np.ndarray:
        return points if self.spherical else np.array([0.0, 0.0, 1.0])

    def cross(self, first: np.ndarray, second: np.ndarray, at: np.ndarray) -> np.ndarray:
        """The signed area that two steps span, positive if the second points to the left of the first."""
        return dot(np.cross(first, second), self.normal(at))

    def triangle_area(self, first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
        """Positive if the corners run anticlockwise. On the sphere, by Van Oosterom and Strackee's formula."""
        doubled = self.cross(second - first, third - first, first)
        if not self.spherical:
            return doubled / 2
        return 2 * np.arctan2(doubled, 1 + dot(first, second) + dot(second, third) + dot(third, first))
