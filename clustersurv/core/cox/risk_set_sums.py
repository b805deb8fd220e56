"""The Breslow and Efron partial likelihoods at one value of the risks.

The sums over the terms of an event time (see ``efron_terms``) reduce to five scalars. So no array
has a row per term and a column per covariate, as it would through ``EfronTerms.at_risk``.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np

from ..arrays import Array, chunks, weighted_gram
from .efron_terms import EfronTerms
from .scaled_risks import ScaledRiskSets, scaled_risks


class RiskSetSums:
    """Risk-set sums for log risks ``eta`` and covariates ``exog``, in the risk sets' row order.

    Where a method takes ``factor``, each event time's contribution is multiplied by it. If the log
    risks are out of range, ``sets`` is scaled, and so are ``risk``, ``total`` and the hazards.

    Attributes
    ----------
    risk : (rows,), the case weight times exp(eta)
    total, failing : (times,), its sum S0 over each risk set, and its sum over that time's events
    """

    def __init__(self, terms: EfronTerms, eta: Array, exog: Array) -> None:
        self.sets, self.risk, self.event_eta = scaled_risks(terms.sets, eta)
        self.terms, self.exog = terms.over(self.sets), exog
        if terms.weights is not None:
            self.risk *= terms.weights
        self.total, self.failing = self.sets.sums(self.risk)
        # With a term's weight m, fraction f and denominator total * c, these are the sums over a
        # time's terms of m / c, m f / c, m / c**2, m f / c**2 and m f**2 / c**2.
        self._a0 = self._b0 = terms.event_totals
        self._a1 = self._b1 = self._b2 = np.zeros(0)
        self._log_correction = 0.0
        if len(terms.tied):
            self._add_efron_terms()

    def _add_efron_terms(self) -> None:
        tied, by_time, fraction = self.terms.tied, self.terms.tied_terms, self.terms.tied_fraction
        share, sums = self.failing[tied] / self.total[tied], np.empty((6, len(tied)))
        for times, terms, runs in self.terms.tied_blocks:
            ratio = 1 - fraction[terms] * runs.repeat(share[times])
            inverse = 1 / ratio
            scaled = fraction[terms] * inverse
            summands = np.log(ratio), inverse, inverse**2, scaled, scaled * inverse, scaled**2
            sums[:, times] = [runs.sum(summand) for summand in summands]
        sums *= self.terms.event_totals[tied] / by_time.sizes
        self._log_correction, (self._a1, self._b1, self._b2) = float(sums[0].sum()), sums[3:]
        self._a0, self._b0 = self._a0.copy(), self._b0.copy()
        self._a0[tied], self._b0[tied] = sums[1:3]

    @property
    def value(self) -> float:
        """The partial log-likelihood."""
        events = self.terms.event_weights @ self.event_eta
        return float(events - self.terms.event_totals @ np.log(self.total) - self._log_correction)

    @property
    def hazard(self) -> Array:
        """The jump of the baseline cumulative hazard at each event time."""
        return self._a0 / self.total

    @property
    def hazard_variance(self) -> Array:
        """The variance of each jump, with the coefficients taken as known."""
        return self._b0 / self.total / self.total

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        """Risk-weighted covariate sums over S0: of each risk set, and of the tied events."""
        at_risk, failing = self.sets.weighted_sums(self.exog, self.risk, self.terms.tied)
        at_risk /= self.total
        return at_risk, failing / self.total[self.terms.tied]

    def _combined(self, of_all: Array, of_tied: Array, columns: slice = slice(None)) -> Array:
        at_risk, failing = (part[columns] for part in self._means)
        combined = at_risk * of_all
        combined[:, self.terms.tied] -= failing * of_tied
        return combined

    @property
    def expected_exog(self) -> Array:
        """Each time's event total times its risk-weighted mean covariates: (p, times)."""
        return self._combined(self._a0, self._a1)

    @property
    def hazard_exog(self) -> Array:
        """Minus the derivative of each jump by the coefficients: (p, times)."""
        return self._combined(self._b0, self._b1) / self.total

    def _integrated(self, per_time: Array, efron_correction: Array) -> Array:
        """Return risk times the sum over each row's time at risk, with Efron's correction."""
        total = self.sets.accumulate(per_time)
        are_few = 0 < 8 * self.terms.tied_terms.length < self.sets.n_events
        if are_few and not isinstance(self.sets, ScaledRiskSets):
            total[..., self.terms.tied_rows] -= self.terms.tied_terms.repeat(efron_correction)
        elif len(self.terms.tied):
            own = np.zeros(per_time.shape)
            own[..., self.terms.tied] = efron_correction
            total[..., : self.sets.n_events] -= self.sets.at_own_time(own)
        total *= self.risk
        return total

    def expected(self, factor: Array | None = None) -> Array:
        """Return each row's expected number of events, times its weight."""
        scale = 1 / self.total if factor is None else factor / self.total
        return self._integrated(self._a0 * scale, self._a1 * scale[self.terms.tied])

    def information(self, expected: Array, factor: Array | None = None) -> Array:
        """Sum the risk-weighted covariances of the covariates, given ``expected(factor)``."""
        factor = np.ones(self.sets.count) if factor is None else factor
        if not isinstance(self.sets, ScaledRiskSets):
            return self._covariances(expected, factor)
        return sum(
            part._covariances(part.expected(factor * times), factor * times)
            for part, times in self.by_band()
        )

    def by_band(self) -> Iterator[tuple[RiskSetSums, Array]]:
        """Yield the sums on each scale, with a mask of their event times, for central moments.

        Each has its own centre: about a common one, an outlier's rounding error would dominate.
        """
        if not isinstance(self.sets, ScaledRiskSets):
            yield self, np.ones(self.sets.count, dtype=bool)
            return
        for band in self.sets.bands:
            part = copy(self)
            vars(part).pop("_means", None)
            part.sets, part.exog = self.sets.only(band), self.exog - self.exog[:, band.reference]
            part.terms = self.terms.over(part.sets)
            yield part, band.times

    def _covariances(self, expected: Array, factor: Array) -> Array:
        at_risk, failing = self._means
        tied = self.terms.tied
        matrix = weighted_gram(self.exog, expected) - weighted_gram(at_risk, self._b0 * factor)
        if len(tied):
            cross = (at_risk[:, tied] * (self._b1 * factor[tied])) @ failing.T
            matrix += cross + cross.T - weighted_gram(failing, self._b2 * factor[tied])
        return matrix

    def event_influence(self) -> Array:
        """Return each event's influence on its time's hazard jump, apart from being at risk."""
        terms, ties = self.terms, self.sets.ties
        efron_correction = np.zeros(self.sets.count)
        efron_correction[terms.tied] = self._b1 / self.total[terms.tied] / self.total[terms.tied]
        own = terms.event_weights * ties.repeat(self.hazard / terms.event_totals)
        return own + self.risk[: ties.length] * self.sets.at_own_time(efron_correction)

    def score_residuals(self, factor: Array | None = None) -> Array:
        """Return each row's score residual, times its case weight: (p, rows)."""
        terms, sets, events = self.terms, self.sets, slice(self.sets.n_events)
        factor = np.ones(sets.count) if factor is None else factor
        scale, expected = factor / self.total, self.expected(factor)
        weights = terms.event_weights * sets.ties.repeat(factor)
        per_event = 1 / np.where(terms.event_totals > 0, terms.event_totals, 1.0)
        scores = np.empty(self.exog.shape)
        for some in chunks(len(scores), len(self.risk)):
            at_risk, failing = (part[some] for part in self._means)
            correction = (at_risk[:, terms.tied] * self._b1 - failing * self._b2) * scale[
                terms.tied
            ]
            own = self._integrated(self._combined(self._b0, self._b1, some) * scale, correction)
            np.subtract(own, self.exog[some] * expected, out=scores[some])
            mean = self._combined(self._a0, self._a1, some) * per_event
            scores[some, events] += (self.exog[some, events] - sets.ties.repeat(mean)) * weights
        return scores
