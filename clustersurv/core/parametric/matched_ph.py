"""Weibull hazards with each set's level integrated out: the likelihood of ratios of times."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from ..arrays import Array, weighted_gram
from ..optimise.likelihood import Evaluation, Likelihood
from ..optimise.scaling import standardise
from ..rows import Rows
from ..segments import group_rows, sum_by, unsort
from .hazards import HazardTerm, ProportionalHazards


class RatioLikelihood(Likelihood):
    """With z = shape * log t + x'b, a set with d > 0 events adds

    ``(d - 1) log(shape) + sum of the events' z - d * logsumexp(z)``.

    With ``matched`` the sets are the clusters, a weight repeats a whole set, and ``lgamma(d)``
    makes the term a density. Otherwise the sets are the strata and a weight repeats a row.
    """

    def __init__(self, rows: Rows, family: ProportionalHazards, matched: bool) -> None:
        self.groups = rows.groups
        sets = rows.groups if matched else rows.strata
        self.order, segments = group_rows(np.zeros(len(rows), np.intp) if sets is None else sets)
        rows, self.segments = rows.take(self.order), segments

        def centred(values: Array) -> Array:
            return values - segments.repeat(segments.sum(values) / segments.sizes)

        # Each set's own unit of time cancels, like its level.
        unit = np.exp(np.log(rows.time) - centred(np.log(rows.time)))
        entry = None if rows.entry is None else rows.entry / unit
        rows = replace(rows, time=rows.time / unit, entry=entry)
        self.exog, coefficients = standardise(centred(rows.exog), None)
        self.space = coefficients.extended(family.positive)
        self.offset = 0.0 if rows.offset is None else centred(rows.offset)
        self.exposure, self.hazard = family.log_exposure(rows), family.log_hazard(rows)
        self.weights = rows.case_weights
        self.event_weights = self.weights * rows.status
        self.events = segments.sum(self.event_weights)
        repeats = self.weights[segments.starts] if matched else np.ones(segments.count)
        self.log_weights = np.log(self.weights / segments.repeat(repeats))
        self.constant = self.event_weights @ np.log(rows.time)
        if matched:
            self.constant += repeats @ gammaln(np.maximum(self.events / repeats, 1))
        # Integrating out a level divides by its set's shape. Each event takes an equal part.
        share = segments.repeat(repeats / np.maximum(self.events, 1e-300)) * self.event_weights
        own = np.zeros(len(rows), np.intp) if family.n_strata == 1 else rows.strata
        self.shape_powers = (np.arange(len(family.positive))[:, None] == own) * share

    def start(self) -> Array:
        return self.space.positive.astype(float)

    def _terms(self, params: Array) -> tuple[Array, Array, Array, Array, HazardTerm, HazardTerm]:
        """Return each row's log hazard and expected events, with their centred gradients."""
        segments, p = self.segments, self.space.n_coefficients
        eta = params[:p] @ self.exog + self.offset
        exposure, hazard = self.exposure(params[p:]), self.hazard(params[p:])
        log_total, share = segments.softmax(eta + exposure.value + self.log_weights)
        slopes = np.vstack([self.exog, exposure.gradient])
        of_events = np.vstack([self.exog, hazard.gradient])
        for of_risk, of_event in zip(slopes, of_events, strict=True):
            mean = segments.repeat(segments.sum(of_risk * share))
            of_risk -= mean
            of_event -= mean
        log_hazard = eta + hazard.value - segments.repeat(log_total)
        expected = share * segments.repeat(self.events)
        return log_hazard, expected, of_events, slopes, hazard, exposure

    def evaluate(self, params: Array) -> Evaluation:
        log_hazard, expected, of_events, of_risks, hazard, exposure = self._terms(params)
        p = self.space.n_coefficients
        shapes, powers = params[p:], self.shape_powers.sum(axis=1)
        value = self.event_weights @ log_hazard - powers @ np.log(shapes) + self.constant
        gradient = of_events @ self.event_weights
        gradient[p:] -= powers / shapes
        hessian = -weighted_gram(of_risks, expected)
        hessian[p:, p:] += hazard.curvature(self.event_weights) - exposure.curvature(expected)
        hessian[p:, p:] += np.diag(powers / shapes**2)
        return Evaluation(float(value), gradient, hessian)

    def expected_events(self, params: Array) -> Array:
        return unsort(self._terms(params)[1] / self.weights, self.order)

    def row_scores(self, params: Array) -> Array:
        _, expected, of_events, of_risks, _, _ = self._terms(params)
        p = self.space.n_coefficients
        scores = of_events * self.event_weights - of_risks * expected
        scores[p:] -= self.shape_powers / params[p:, None]
        return unsort(scores, self.order)

    def scores(self, params: Array) -> Array:
        scores = self.row_scores(params)
        return scores if self.groups is None else sum_by(self.groups, scores)
