"""The likelihood of the ratios of times within clusters, under a Weibull hazard."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from .arrays import Array, weighted_gram
from .likelihood import Evaluation, Likelihood
from .rows import Rows
from .scaling import standardise
from .segments import group_rows, unsort


class RatioLikelihood(Likelihood):
    """With z = shape * log t + x'b, a cluster with d > 0 events adds

    ``lgamma(d) + (d - 1) log(shape) + sum of the events' z - d * logsumexp(z)``.

    Without ``has_shape`` the shape is one and is not a parameter.
    """

    def __init__(self, rows: Rows, has_shape: bool) -> None:
        self.order, self.segments = group_rows(rows.clusters)
        rows, segments = rows.take(self.order), self.segments
        self.has_shape = has_shape
        self.status = rows.status
        self.events = segments.sum(rows.status.astype(float))
        self.weights = rows.case_weights[segments.starts]
        self.spare_events = np.maximum(self.events - 1, 0)

        def centred(values: Array) -> Array:
            return values - segments.repeat(segments.sum(values) / segments.sizes)

        self.columns, self.space = standardise(centred(rows.exog), None)
        log_time = centred(np.log(rows.time))
        self.offset = 0.0 if rows.offset is None else centred(rows.offset)
        if has_shape:
            self.columns = np.vstack([self.columns, log_time])
            self.space = self.space.extended(np.array([True]))
        else:
            self.offset = self.offset + log_time

    def start(self) -> Array:
        return self.space.positive.astype(float)

    def _shares(self, params: Array) -> tuple[Array, Array, Array]:
        """Return each row's log share of its cluster's hazard, expected events, and deviations."""
        segments = self.segments
        z = params @ self.columns + self.offset
        log_total, share = segments.softmax(z)
        deviations = self.columns - segments.repeat(segments.sum(self.columns * share))
        return z - segments.repeat(log_total), share * segments.repeat(self.events), deviations

    def evaluate(self, params: Array) -> Evaluation:
        log_share, expected, deviations = self._shares(params)
        weights = self.segments.repeat(self.weights)
        value = (weights * self.status) @ log_share + self.weights @ gammaln(self.spare_events + 1)
        gradient = deviations @ (weights * self.status)
        hessian = -weighted_gram(deviations, weights * expected)
        if self.has_shape:
            spare = self.weights @ self.spare_events
            value += spare * np.log(params[-1])
            gradient[-1] += spare / params[-1]
            hessian[-1, -1] -= spare / params[-1] ** 2
        return Evaluation(float(value), gradient, hessian)

    def expected_events(self, params: Array) -> Array:
        """Share out each cluster's events among its rows, in the input's order."""
        return unsort(self._shares(params)[1], self.order)

    def scores(self, params: Array) -> Array:
        scores = self.segments.sum(self._shares(params)[2] * self.status)
        if self.has_shape:
            scores[-1] += self.spare_events / params[-1]
        return scores * self.weights
