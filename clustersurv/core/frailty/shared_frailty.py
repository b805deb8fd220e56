"""Proportional hazards with a shared frailty that integrates out in closed form."""

from __future__ import annotations

from copy import copy

import numpy as np

from ..arrays import Array
from ..effects import EffectDistribution
from ..optimise.likelihood import Evaluation, Likelihood
from ..optimise.scaling import level_coefficients, standardise
from ..parametric.hazards import HazardTerm, ProportionalHazards
from ..rows import Rows
from ..segments import Segments, group_rows
from ..small_sample import ClusterInformation, empty_matrices
from .distributions import FrailtyDistribution


class _Block:
    """Some whole clusters, with everything about them that no parameter changes."""

    def __init__(self, rows: Rows, segments: Segments, family: ProportionalHazards) -> None:
        self.exog = rows.exog
        self.offset = rows.offset
        self.segments = segments
        self.exposure = family.log_exposure(rows)
        self.hazard = family.log_hazard(rows)
        self.events = segments.sum(rows.status.astype(np.intp))
        self.weights = rows.case_weights[segments.starts]
        self.event_weights = rows.case_weights * rows.status
        self.event_exog = rows.exog @ self.event_weights

    def cumhaz(self, beta: Array, ancillary: Array) -> tuple[Array, Array, HazardTerm]:
        """Return each row's predictor and cumulative hazard, and the baseline's part in it."""
        eta = beta @ self.exog
        if self.offset is not None:
            eta += self.offset
        exposure = self.exposure(ancillary)
        return eta, np.exp(eta + exposure.value), exposure


class SharedFrailty(Likelihood):
    """A cluster adds its events' log hazards and f(d, H) = log E[u**d exp(-u H)].

    Here d counts its events and H sums its rows' cumulative hazards, each from its entry.
    Parameters are the coefficients, the baseline's, then theta. Rows must be exact or
    right-censored.
    """

    def __init__(
        self, rows: Rows, family: ProportionalHazards, frailty: FrailtyDistribution
    ) -> None:
        order, segments = group_rows(rows.clusters)
        self.rows = rows.take(order)
        self.family = family.rescaled(rows)
        self.frailty = frailty
        _, coefficients = standardise(self.rows.exog, rows.constant)
        self.space = self.family.space(coefficients, rows).with_variance(frailty.upper)
        self.blocks = self._in_blocks(self.rows, segments)

    def _in_blocks(self, rows: Rows, segments: Segments) -> list[_Block]:
        return [
            _Block(rows.take(block), Segments(segments.sizes[clusters]), self.family)
            for clusters, block in segments.blocks()
        ]

    def on(self, rows: Rows) -> SharedFrailty:
        """Return the likelihood of rows made from ``self.rows``, with the same parameters."""
        other = copy(self)
        other.rows, other.blocks = rows, self._in_blocks(rows, Segments.of_runs(rows.clusters))
        return other

    def _split(self, params: Array) -> tuple[Array, Array, float]:
        p = self.space.n_coefficients
        return params[:p], params[p:-1], float(params[-1])

    def start(self) -> Array:
        level, ancillary = self.family.start(self.rows)
        beta = level_coefficients(self.rows.exog, self.space, self.rows.constant, level)
        return np.concatenate([beta, ancillary, [self.frailty.start]])

    def evaluate(self, params: Array) -> Evaluation:
        beta, ancillary, theta = self._split(params)
        p, k = len(beta), len(params)
        value, gradient, hessian = 0.0, np.zeros(k), np.zeros((k, k))
        for block in self.blocks:
            eta, cumhaz, exposure = block.cumhaz(beta, ancillary)
            hazard = block.hazard(ancillary)
            slopes = np.concatenate([block.exog, exposure.gradient])
            weighted = slopes * cumhaz
            d_total = block.segments.sum(weighted)
            terms = self.frailty.terms(block.events, block.segments.sum(cumhaz), theta)
            weights = block.weights
            d_h = weights * terms.d_h
            row_d_h = block.segments.repeat(d_h)

            value += block.event_weights @ (eta + hazard.value) + weights @ terms.value
            gradient[:p] += block.event_exog
            gradient[p:-1] += hazard.gradient @ block.event_weights
            gradient[:-1] += d_total @ d_h
            gradient[-1] += weights @ terms.d_theta
            weighted = weighted * row_d_h  # not in place: for single rows it is also `d_total`
            hessian[:-1, :-1] += (
                weighted @ slopes.T + (d_total * (weights * terms.d_hh)) @ d_total.T
            )
            hessian[p:-1, p:-1] += hazard.curvature(block.event_weights)
            hessian[p:-1, p:-1] += exposure.curvature(cumhaz * row_d_h)
            hessian[-1, :-1] += d_total @ (weights * terms.d_h_theta)
            hessian[-1, -1] += weights @ terms.d_theta2
        hessian[:-1, -1] = hessian[-1, :-1]
        return Evaluation(float(value), gradient, hessian)

    def scores(self, params: Array) -> Array:
        beta, ancillary, theta = self._split(params)
        parts = []
        for block in self.blocks:
            _, cumhaz, exposure = block.cumhaz(beta, ancillary)
            terms = self.frailty.terms(block.events, block.segments.sum(cumhaz), theta)
            d_log_cumhaz = cumhaz * block.segments.repeat(block.weights * terms.d_h)
            events = np.concatenate([block.exog, block.hazard(ancillary).gradient])
            survival = np.concatenate([block.exog, exposure.gradient])
            sums = block.segments.sum(events * block.event_weights + survival * d_log_cumhaz)
            parts.append(np.vstack([sums, block.weights * terms.d_theta]))
        return np.hstack(parts)

    def cluster_information(self, params: Array, groups: Array | None) -> ClusterInformation:
        beta, ancillary, theta = self._split(params)
        p, k, start = len(beta), len(params) - 1, 0
        matrices = empty_matrices(k + 1, sum(block.segments.count for block in self.blocks))
        steps = self.difference_steps(params)[p:-1, p:-1]
        for block in self.blocks:
            _, cumhaz, exposure = block.cumhaz(beta, ancillary)
            total, slopes = block.segments.sum, np.concatenate([block.exog, exposure.gradient])
            terms = self.frailty.terms(block.events, total(cumhaz), theta)
            expected = cumhaz * block.segments.repeat(-block.weights * terms.d_h)
            d_total, variance = total(slopes * cumhaz), block.weights * terms.d_hh
            own = matrices[:k, :k, start : (start := start + block.segments.count)]
            for a in range(k):
                entries = total(slopes[a:] * (slopes[a] * expected))
                own[a, a:] = own[a:, a] = entries - d_total[a:] * (variance * d_total[a])
            # A baseline gives its second derivatives only as sums over all rows.
            for a, step in enumerate(steps, p):
                up, down = (
                    block.exposure(at).gradient * expected
                    - block.hazard(at).gradient * block.event_weights
                    for at in (ancillary + step, ancillary - step)
                )
                own[a, p:] += total(up - down) / (2 * step.sum())
        return ClusterInformation(matrices).by_unit(groups).with_dependence([k])

    def posterior(self, params: Array) -> EffectDistribution:
        """Return the distribution of each cluster's log frailty, given its rows."""
        beta, ancillary, theta = self._split(params)
        events = [block.events for block in self.blocks]
        totals = [block.segments.sum(block.cumhaz(beta, ancillary)[1]) for block in self.blocks]
        return self.frailty.posterior(np.concatenate(events), np.concatenate(totals), theta)
