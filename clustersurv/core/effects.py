"""The prior or posterior distribution of each cluster's random effect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .arrays import Array, chunks
from .interpolation import Interpolation
from .segments import Segments
from .special import log1p_ratio

#: Maps cells, each a row at a time, and shifts of the linear predictor to H and the hazard.
ConditionalCurve = Callable[[Array, Array], tuple[Array, Array]]
#: A normal distribution's grid extends so many SDs each way, with at most so many nodes in each.
_REACH, _MOST_NODES_PER_SD = 10.0, 500.0


class EffectDistribution(ABC):
    """For each cluster, a distribution of the shift w that it adds to the linear predictor."""

    @abstractmethod
    def average(self, clusters: Array, curve: ConditionalCurve) -> tuple[Array, Array]:
        """Return each cell's cumulative hazard and hazard, with w integrated out."""

    def proportional(self, clusters: Array, at_one: Array) -> tuple[Array, Array]:
        """Average the cumulative hazards ``at_one * exp(w)``. Give the slope in log ``at_one``."""

        def conditional(cells: Array, shift: Array) -> tuple[Array, Array]:
            cumhaz = at_one[cells] * np.exp(shift)
            return cumhaz, cumhaz

        with np.errstate(all="ignore"):
            return self.average(clusters, conditional)

    @abstractmethod
    def shift_moments(self) -> tuple[Array, Array]:
        """Return the mean and variance of w."""

    @abstractmethod
    def frailty_moments(self) -> tuple[Array, Array]:
        """Return the mean and variance of exp(w)."""

    @abstractmethod
    def shift_quantile(self, probability: float) -> Array:
        """Return a quantile of w."""

    def of_rows(
        self, clusters: Array | None, columns: Array | None
    ) -> tuple[EffectDistribution, Array | None]:
        """Return the distributions of some rows' shifts, and which each has: the first if None."""
        return self, clusters

    def mixture(self, width: float = 1.0) -> list[tuple[EffectDistribution, Array]]:
        """Write the priors as sums of a few single ones, with a weight for each prior."""
        return [(self, np.ones(1))]


@dataclass(frozen=True)
class GammaEffects(EffectDistribution):
    """exp(w) is gamma in a proportional-hazards model, where the average has a closed form."""

    mean: Array
    dispersion: Array  # squared coefficient of variation; zero for a known effect

    def average(self, clusters: Array, curve: ConditionalCurve) -> tuple[Array, Array]:
        cumhaz, hazard = curve(np.arange(len(clusters)), np.log(self.mean[clusters]))
        dispersion = self.dispersion[clusters]
        cumhaz = np.minimum(cumhaz, 1e300)
        return cumhaz * log1p_ratio(dispersion * cumhaz)[0], hazard / (1 + dispersion * cumhaz)

    @property
    def _shape(self) -> Array:
        return 1 / np.maximum(self.dispersion, 1e-300)

    def shift_moments(self) -> tuple[Array, Array]:
        shape = self._shape
        mean = np.log(self.mean) + (special.digamma(shape) - np.log(shape))
        return mean, np.where(self.dispersion > 0, special.polygamma(1, shape), 0.0)

    def frailty_moments(self) -> tuple[Array, Array]:
        return self.mean, self.dispersion * self.mean**2

    def shift_quantile(self, probability: float) -> Array:
        shapes, position = np.unique(self._shape, return_inverse=True)
        ratio = np.where(shapes < 1e15, special.gammaincinv(shapes, probability) / shapes, 1.0)
        with np.errstate(divide="ignore"):
            return np.log(self.mean * ratio[position])


@dataclass(frozen=True)
class GridEffects(EffectDistribution):
    """Each cluster has masses on evenly spaced nodes, from a trapezoid rule."""

    lowest: Array
    highest: Array
    sizes: Array
    masses: Array  # end to end

    @cached_property
    def _segments(self) -> Segments:
        return Segments(self.sizes)

    @cached_property
    def _nodes(self) -> Array:
        segments, step = self._segments, (self.highest - self.lowest) / (self.sizes - 1)
        return segments.repeat(self.lowest) + segments.rank * segments.repeat(step)

    def average(self, clusters: Array, curve: ConditionalCurve) -> tuple[Array, Array]:
        out = np.empty((2, len(clusters)))
        for cells, _ in Segments(self.sizes[clusters]).blocks(1 << 16):
            nodes, segments = self._segments.select(clusters[cells])
            cumhaz, hazard = curve(segments.owner + cells.start, self._nodes[nodes])
            masses = self.masses[nodes]
            log_survival, surviving = segments.softmax(np.log(masses) - cumhaz)
            # Early on, 1 - S is known to more significant digits than S gives it.
            failure = -segments.sum(masses * np.expm1(-cumhaz))
            out[0, cells] = np.where(failure < 0.5, -np.log1p(-failure), -log_survival)
            out[1, cells] = segments.sum(np.where(surviving > 0, surviving * hazard, 0.0))
        return out[0], out[1]

    def _moments(self, values: Array) -> tuple[Array, Array]:
        segments = self._segments
        mean = segments.sum(self.masses * values)
        return mean, segments.sum(self.masses * (values - segments.repeat(mean)) ** 2)

    def shift_moments(self) -> tuple[Array, Array]:
        return self._moments(self._nodes)

    def frailty_moments(self) -> tuple[Array, Array]:
        return self._moments(np.exp(self._nodes))

    def shift_quantile(self, probability: float) -> Array:
        # The samples fix the density between the nodes too, as a sum of sinc functions, whose
        # integral is the sine integral. Newton's method solves that, in units of the step.
        segments, masses = self._segments, self.masses
        below = segments.cumsum(masses) - masses / 2 < probability
        position = segments.sum(below.astype(float)) - 0.5
        for _ in range(6):
            distance = segments.repeat(position) - segments.rank
            reached = 0.5 + segments.sum(masses * special.sici(np.pi * distance)[0]) / np.pi
            density = np.maximum(segments.sum(masses * np.sinc(distance)), 1e-300)
            position += np.clip((probability - reached) / density, -0.5, 0.5)
        return self.lowest + (self.highest - self.lowest) * position / (self.sizes - 1)


@dataclass(frozen=True)
class NormalEffects(EffectDistribution):
    """w is normal."""

    mean: Array
    variance: Array
    resolution: float  # the widest step in w at which the trapezoid rule suits the curves

    def average(self, clusters: Array, curve: ConditionalCurve) -> tuple[Array, Array]:
        out = np.empty((2, len(clusters)))
        for cells in chunks(len(clusters), 1, 1 << 12):
            present, own = np.unique(clusters[cells], return_inverse=True)

            def later(some: Array, shift: Array, start: int = cells.start) -> tuple[Array, Array]:
                return curve(some + start, shift)

            out[:, cells] = self._on_grids(present).average(own, later)
        return out[0], out[1]

    def _on_grids(self, clusters: Array) -> GridEffects:
        mean, sd = self.mean[clusters], np.sqrt(self.variance[clusters])
        per_sd = np.clip(1.5 * sd / self.resolution, 2.0, _MOST_NODES_PER_SD)
        segments = Segments(np.ceil(2 * _REACH * per_sd).astype(np.intp) + 1)
        z = _REACH * (2 * segments.rank / segments.repeat(segments.sizes - 1) - 1)
        masses = segments.softmax(-z * z / 2)[1]
        return GridEffects(mean - _REACH * sd, mean + _REACH * sd, segments.sizes, masses)

    def mixture(self, width: float = 1.0) -> list[tuple[EffectDistribution, Array]]:
        """Interpolate in the SD, on panels of this width. The means must be zero."""
        found = Interpolation.of(np.sqrt(self.variance), width)
        weights = found.matrix.tocsc()
        return [
            (
                NormalEffects(np.zeros(1), sd[None] ** 2, self.resolution),
                weights[:, j].toarray()[:, 0],
            )
            for j, sd in enumerate(found.nodes)
        ]

    def shift_moments(self) -> tuple[Array, Array]:
        return self.mean, self.variance

    def frailty_moments(self) -> tuple[Array, Array]:
        mean = np.exp(self.mean + self.variance / 2)
        return mean, mean**2 * np.expm1(self.variance)

    def shift_quantile(self, probability: float) -> Array:
        return self.mean + special.ndtri(probability) * np.sqrt(self.variance)


def joined_grids(batches: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array, Array]:
    """Return the fields of ``GridEffects``, from batches of clusters, their nodes and masses.

    Of the nodes, (clusters, any), only the first and last are read.
    """
    back = np.argsort(np.concatenate([clusters for clusters, _, _ in batches]))
    ends = np.concatenate([nodes[:, [0, -1]] for _, nodes, _ in batches])[back]
    sizes = np.concatenate([np.full(len(own), own.shape[1]) for _, _, own in batches])
    masses = np.concatenate([own.ravel() for _, _, own in batches])
    return ends[:, 0], ends[:, 1], sizes[back], masses[Segments(sizes).select(back)[0]]
