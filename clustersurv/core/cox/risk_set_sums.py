"""The Breslow and Efron partial likelihoods at one value of the risks.

Each log term is a *step*. Breslow's rule has one per event time, whose mass is the weight of its
events. Efron's has one per event, and on step l of d the tied events count 1 - l / d in the
denominator. Sums over a time's steps reduce to five scalars, so no array has a row per step and
a column per covariate.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np

from ..arrays import Array, weighted_gram
from ..risk_sets import RiskSets
from .scaled_risks import ScaledRiskSets, scaled_risks


class EfronTerms:
    """What the steps owe to the data alone. Event times in ``skipped`` get no steps."""

    def __init__(
        self, sets: RiskSets, weights: Array | None, efron: bool, skipped: Array | None = None
    ) -> None:
        self.sets = sets
        self.weights = weights
        self.event_weights = np.ones(sets.n_events) if weights is None else weights[: sets.n_events]
        if skipped is not None:
            self.event_weights = self.event_weights * sets.ties.repeat(~skipped)
        self.mass = sets.ties.sum(self.event_weights)
        self.tied = np.flatnonzero((sets.ties.sizes > 1) & efron)
        _, self.tied_steps = sets.ties.select(self.tied)
        self.fraction = self.tied_steps.rank / self.tied_steps.repeat(self.tied_steps.sizes)


class RiskSetSums:
    """Risk-set sums for log risks ``eta`` and covariates ``exog``, in the risk sets' row order.

    Where a method takes ``factor``, each event time's term is multiplied by it. If the log
    risks are out of range, ``sets`` is scaled, and so are ``risk``, ``total`` and the hazards.
    """

    def __init__(self, layout: EfronTerms, eta: Array, exog: Array) -> None:
        self.layout, self.exog = layout, exog
        self.sets, self.risk, self.event_eta = scaled_risks(layout.sets, eta)
        if layout.weights is not None:
            self.risk *= layout.weights
        self.total, self.failing = self.sets.sums(self.risk)
        # With a step's mass m, fraction f and denominator total * c, these are the sums over a
        # time's steps of m / c, m f / c, m / c**2, m f / c**2 and m f**2 / c**2.
        self._a0 = self._b0 = layout.mass
        self._a1 = self._b1 = self._b2 = np.zeros(0)
        self._log_shrinkage = 0.0
        if len(layout.tied):
            self._add_efron_steps()

    def _add_efron_steps(self) -> None:
        tied, steps, fraction = self.layout.tied, self.layout.tied_steps, self.layout.fraction
        mass = self.layout.mass[tied] / steps.sizes
        shrunk = 1 - fraction * steps.repeat(self.failing[tied] / self.total[tied])
        self._log_shrinkage = float(mass @ steps.sum(np.log(shrunk)))
        once = 1 / shrunk
        partly = fraction * once
        self._a0, self._b0 = self._a0.copy(), self._b0.copy()
        self._a0[tied], self._b0[tied] = mass * steps.sum(once), mass * steps.sum(once * once)
        self._a1 = mass * steps.sum(partly)
        self._b1, self._b2 = mass * steps.sum(partly * once), mass * steps.sum(partly * partly)

    @property
    def value(self) -> float:
        """The partial log-likelihood."""
        events = self.layout.event_weights @ self.event_eta
        return float(events - self.layout.mass @ np.log(self.total) - self._log_shrinkage)

    @property
    def hazard(self) -> Array:
        """The jump of the baseline cumulative hazard at each event time."""
        return self._a0 / self.total

    @property
    def hazard_variance(self) -> Array:
        """The variance of each jump, were the coefficients known."""
        return self._b0 / self.total / self.total

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        """Covariate sums over the risk set, and over tied events, relative to the total risk."""
        at_risk, failing = self.sets.weighted_sums(self.exog, self.risk)
        at_risk /= self.total
        return at_risk, failing[:, self.layout.tied] / self.total[self.layout.tied]

    def _combined(self, of_all: Array, of_tied: Array) -> Array:
        at_risk, failing = self._means
        combined = at_risk * of_all
        combined[:, self.layout.tied] -= failing * of_tied
        return combined

    @property
    def expected_exog(self) -> Array:
        """The sum over each time's steps of mass times the mean covariate: (p, times)."""
        return self._combined(self._a0, self._a1)

    @property
    def hazard_exog(self) -> Array:
        """Minus the derivative of each jump by the coefficients: (p, times)."""
        return self._combined(self._b0, self._b1) / self.total

    def _exposed(self, per_time: Array, efron_correction: Array) -> Array:
        """Accumulate over each row's steps; a tied event is spared part of its own time's."""
        total = self.sets.accumulate(per_time)
        if len(self.layout.tied):
            own = np.zeros(per_time.shape)
            own[..., self.layout.tied] = efron_correction
            total[..., : self.sets.n_events] -= self.sets.at_own_time(own)
        total *= self.risk
        return total

    def expected(self, factor: Array | None = None) -> Array:
        """Return each row's expected number of events, times its weight."""
        scale = 1 / self.total if factor is None else factor / self.total
        return self._exposed(self._a0 * scale, self._a1 * scale[self.layout.tied])

    def information(self, expected: Array, factor: Array | None = None) -> Array:
        """Sum the steps' covariances of the covariates, given ``expected(factor)``."""
        factor = np.ones(self.sets.count) if factor is None else factor
        if not isinstance(self.sets, ScaledRiskSets):
            return self._covariances(expected, factor)
        return sum(
            part._covariances(part.expected(factor * times), factor * times)
            for part, times in self.by_band()
        )

    def by_band(self) -> Iterator[tuple[RiskSetSums, Array]]:
        """Yield the steps of each scale, with a mask of their times, for sums of central moments.

        Each has its own centre: about a common one, an outlier's rounding would swamp the rest.
        """
        if not isinstance(self.sets, ScaledRiskSets):
            yield self, np.ones(self.sets.count, dtype=bool)
            return
        for band in self.sets.bands:
            part = copy(self)
            vars(part).pop("_means", None)
            part.sets, part.exog = self.sets.only(band), self.exog - self.exog[:, band.reference]
            yield part, band.times

    def _covariances(self, expected: Array, factor: Array) -> Array:
        at_risk, failing = self._means
        tied = self.layout.tied
        matrix = weighted_gram(self.exog, expected) - weighted_gram(at_risk, self._b0 * factor)
        if len(tied):
            cross = (at_risk[:, tied] * (self._b1 * factor[tied])) @ failing.T
            matrix += cross + cross.T - weighted_gram(failing, self._b2 * factor[tied])
        return matrix

    def event_influence(self) -> Array:
        """Return what each event adds to its own time's jump, beyond being at risk for it."""
        layout, ties = self.layout, self.sets.ties
        efron_correction = np.zeros(self.sets.count)
        efron_correction[layout.tied] = self._b1 / self.total[layout.tied] / self.total[layout.tied]
        own = layout.event_weights * ties.repeat(self.hazard / layout.mass)
        return own + self.risk[: ties.length] * self.sets.at_own_time(efron_correction)

    def score_residuals(self, factor: Array | None = None) -> Array:
        """Return each row's share of the score, times its weight: (p, rows)."""
        layout, sets = self.layout, self.sets
        at_risk, failing = self._means
        efron_correction = (at_risk[:, layout.tied] * self._b1 - failing * self._b2) / self.total[
            layout.tied
        ]
        factor = np.ones(sets.count) if factor is None else factor
        scores = self._exposed(self.hazard_exog * factor, efron_correction * factor[layout.tied])
        scores -= self.exog * self.expected(factor)
        mean = self.expected_exog / np.where(layout.mass > 0, layout.mass, 1.0)
        events = slice(sets.n_events)
        weights = layout.event_weights * sets.ties.repeat(factor)
        scores[:, events] += (self.exog[:, events] - sets.ties.repeat(mean)) * weights
        return scores
