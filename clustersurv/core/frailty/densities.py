"""Densities of a cluster effect w = scale * z, for the shared quadrature.

The integral is taken over z, which is standard normal at scale zero. Derivatives by the
scale then keep their digits near that boundary.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import Array


class Density(ABC):
    """A log-concave density of z = w / scale, which may depend on the scale.

    Both methods return arrays of the shape of ``z``, and must be defined at scale zero. Override
    ``scale_derivatives`` if the density depends on the scale.
    """

    @abstractmethod
    def log_density(self, z: Array, scale: float) -> tuple[Array, Array, Array]:
        """Return the log density and its first two derivatives by z."""

    def scale_derivatives(self, z: Array, scale: float) -> tuple[Array, Array]:
        """Return the log density's first two derivatives by the scale, at fixed z."""
        return np.zeros(z.shape), np.zeros(z.shape)


class NormalDensity(Density):
    """z is standard normal."""

    def log_density(self, z: Array, scale: float) -> tuple[Array, Array, Array]:
        return -0.5 * (z * z + np.log(2 * np.pi)), -z, np.full(z.shape, -1.0)
