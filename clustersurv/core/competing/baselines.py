"""The causes' baselines on common event times, and the errors that they pass on to a curve."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, paired_keys
from ..cox.baseline import StepBaseline
from ..cox.step_curves import RobustJumps


class CurveGradient(NamedTuple):
    """The derivatives of some quantities of the curves, one for each cell.

    Both parts are linear in the quantity, so those of an average are the averages.
    """

    coefficients: Array  # (cells, causes * p), with the jumps at the strata's centres held fixed
    log_jumps: Array  # (causes, cells, times)


class CauseBaselines:
    """The causes' baselines on one grid: every stratum's event times of any cause, by time.

    Attributes
    ----------
    times, strata : arrays with an entry per point of the grid
    places : for each cause, where its own event times lie in the grid
    jumps : (causes, times), zero where a cause has no event
    """

    def __init__(self, causes: Sequence[StepBaseline]) -> None:
        self.causes = causes
        own = [paired_keys(cause.times, cause.strata) for cause in causes]
        keys, places = np.unique(np.concatenate(own), return_inverse=True)
        self.times, self.strata = keys.real, keys.imag.astype(np.intp)
        self.places = np.split(places, np.cumsum([len(part) for part in own])[:-1])
        self.jumps = self._increments("cumhaz")

    def _increments(self, name: str) -> Array:
        sums = [getattr(cause, name) for cause in self.causes]
        increments = np.zeros((len(sums), *sums[0].shape[:-1], len(self.times)))
        for code, cause in enumerate(self.causes):
            increments[code][..., self.places[code]] = cause.jumps_of(sums[code])
        return increments

    def at(self, points: Array) -> CauseBaselines:
        """Keep some points of the grid. The result has no ``influence``."""
        part = copy(self)
        part.times, part.strata, part.places = self.times[points], self.strata[points], []
        for name in "jumps", "_reciprocals", "_log_slopes", "_log_variances":
            setattr(part, name, getattr(self, name)[..., points])
        return part

    @cached_property
    def _reciprocals(self) -> Array:
        return 1 / np.where(self.jumps > 0, self.jumps, np.inf)

    @cached_property
    def _log_slopes(self) -> Array:
        return self._increments("slope") * self._reciprocals[:, None]

    @cached_property
    def _log_variances(self) -> Array:
        return self._increments("variance") * self._reciprocals**2

    def total_derivative(self, gradient: CurveGradient) -> Array:
        """Differentiate by the coefficients with the jumps following them: (cells, causes * p)."""
        through_jumps = gradient.log_jumps @ self._log_slopes.swapaxes(1, 2)
        return gradient.coefficients - np.hstack(list(through_jumps))

    def model_variance(self, gradient: CurveGradient, covariance: Array) -> Array:
        """Return the variance of each cell, given baselines with model-based errors."""
        q = self.total_derivative(gradient)
        of_jumps = gradient.log_jumps**2 @ self._log_variances[:, :, None]
        return of_jumps.sum(axis=0)[:, 0] + np.sum(q @ covariance * q, axis=1)

    def influence(self, gradient: CurveGradient, jumps: Sequence[RobustJumps]) -> Array:
        """Return each unit's influence on each cell, given the coefficients: (cells, units)."""
        influence = np.zeros((len(gradient.coefficients), jumps[0].dfbeta.shape[1]))
        for code, (own, places) in enumerate(zip(jumps, self.places, strict=True)):
            factor = gradient.log_jumps[code][:, places] * self._reciprocals[code, places]
            influence += own.influence(factor)
        return influence
