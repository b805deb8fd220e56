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

    def constant_derivatives(self, theta: float) -> tuple[float, float]:
        """Differentiate twice by theta, the squared scale, the log density of w at zero."""
        scale = theta**0.5
        first, second = (d[0] for d in self.scale_derivatives(np.zeros(1), scale))
        by_scale = first / (2 * scale), (second - first / scale) / (4 * theta)
        return by_scale[0] - 0.5 / theta, by_scale[1] + 0.5 / theta**2


class NormalDensity(Density):
    """z is standard normal."""

    def log_density(self, z: Array, scale: float) -> tuple[Array, Array, Array]:
        return -0.5 * (z * z + np.log(2 * np.pi)), -z, np.full(z.shape, -1.0)
