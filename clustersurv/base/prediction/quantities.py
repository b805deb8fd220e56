"""The values of ``which``: a ``Quantity`` for each."""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np
from scipy import special

from ...core.arrays import Array
from ..specification import Specification


class Quantity:
    """Something to predict: by default a positive value at given times, with limits for its log.

    Standard errors are computed for the value of ``method``, on the interval scale. Any function
    of the cumulative hazard therefore has limits in every model that has them for survival.
    """

    #: The method of ``SurvivalCurves`` that it is computed from; None for the linear predictor.
    method: ClassVar[Literal["cumhaz", "hazard", "quantile", "rmst"] | None]
    #: Which argument of ``predict`` says where to evaluate it.
    argument: ClassVar[Literal["times", "q"] | None] = "times"
    #: Whether ``reported`` is a decreasing function, which swaps the limits.
    is_decreasing: ClassVar[bool] = False
    #: Whether it concerns one of several competing causes.
    has_cause: ClassVar[bool] = False

    def reported(self, values: Array) -> Array:
        """Turn the values of ``method`` into the quantity itself."""
        return values

    def to_interval_scale(self, values: Array, points: Array) -> Array:
        """Map the values of ``method`` to a scale on which limits can be symmetric."""
        return np.log(values)

    def from_interval_scale(self, scaled: Array, points: Array) -> Array:
        """Undo ``to_interval_scale``."""
        return np.exp(scaled)


class LinearPredictor(Quantity):
    method = None
    argument = None


class CumulativeHazard(Quantity):
    method = "cumhaz"


class Survival(CumulativeHazard):
    is_decreasing = True

    def reported(self, values: Array) -> Array:
        return np.exp(-values)


class Incidence(CumulativeHazard):
    """The curves' ``cumhaz`` is the subdistribution's, -log(1 - F)."""

    has_cause = True

    def reported(self, values: Array) -> Array:
        return -np.expm1(-values)


class MeanCount(CumulativeHazard):
    """The curves' ``cumhaz`` is the mean number of recurrent events."""


class Hazard(Quantity):
    method = "hazard"


class Quantile(Quantity):
    method = "quantile"
    argument = "q"


class RestrictedMean(Quantity):
    """Its limits are symmetric for the logit of its share of the time."""

    method = "rmst"

    def to_interval_scale(self, values: Array, points: Array) -> Array:
        return special.logit(np.minimum(values / points, 1.0))

    def from_interval_scale(self, scaled: Array, points: Array) -> Array:
        return special.expit(scaled) * points

    @staticmethod
    def interval_slope(values: Array, points: Array) -> Array:
        """Differentiate ``to_interval_scale``, which carries a standard error to that scale."""
        return points / (values * (points - values))


QUANTITIES: dict[str, Quantity] = {
    "linear": LinearPredictor(),
    "survival": Survival(),
    "cumhaz": CumulativeHazard(),
    "hazard": Hazard(),
    "quantile": Quantile(),
    "rmst": RestrictedMean(),
    "incidence": Incidence(),
    "mean": MeanCount(),
}


def check_mean_count(model: Specification, which: str) -> None:
    """Refuse the mean number of events in a model that does not have it."""
    if which == "mean" and not model._traits().has_mean_count:
        raise ValueError(
            f"{type(model).__name__} has no which='mean', the mean number of recurrent events: "
            "fit ProportionalMeans for that. A mean time is which='rmst', where a model has one."
        )
