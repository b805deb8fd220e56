"""The law of each cluster's effect, before or after seeing the cluster's data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from .arrays import Array
from .special import log1p_ratio

#: Maps cell numbers and shifts of the linear predictor to the cumulative hazard and the hazard.
ConditionalCurve = Callable[[Array, Array], tuple[Array, Array]]


class Effects(ABC):
    """For each cluster, a distribution of the shift w that it adds to the linear predictor."""

    #: Saved results name the subclass by this key, so it must never change.
    key: ClassVar[str]

    @abstractmethod
    def average(self, clusters: Array, curve: ConditionalCurve) -> tuple[Array, Array]:
        """Return each cell's cumulative hazard and hazard, with w integrated out."""

    @abstractmethod
    def shift_moments(self) -> tuple[Array, Array]:
        """Return the mean and variance of w."""

    @abstractmethod
    def frailty_moments(self) -> tuple[Array, Array]:
        """Return the mean and variance of exp(w)."""

    @abstractmethod
    def shift_quantile(self, probability: float) -> Array:
        """Return a quantile of w."""


@dataclass(frozen=True)
class GammaEffects(Effects):
    """exp(w) is gamma in a proportional-hazards model, where the average has a closed form."""

    key = "gamma"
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


EFFECTS: dict[str, type[Effects]] = {kind.key: kind for kind in (GammaEffects,)}
