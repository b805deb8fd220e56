"""The terms of interval-censored rows that share a gamma frailty u.

A cluster's likelihood is the mean of exp(-u T) times the product of 1 - exp(-u D), where T sums its
cumulative hazards at the lower ends and each bounded row has a D. Expanding the product would give
terms that cancel, so the mean is taken by quadrature.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..effects import EffectDistribution, GammaEffects
from ..frailty.distributions.gamma import LogGammaDensity
from ..frailty.quadrature import FOR_INTEGRAL, Batch, ClusterIntegral
from ..frailty.random_effect import grid_effects
from ..parametric.baselines import Exponential
from ..parametric.hazards import ProportionalHazards
from ..rows import Rows
from ..segments import Segments, sum_by
from .edges import Edges
from .terms import ScoreCovariance, Terms, cumulative_hazards, from_moments, proportional_hazards

#: Under this the derivatives by theta would be rounding error, and the first-order term will do.
NEGLIGIBLE = 1e-5
_NONE = np.zeros(0)


class SharedGamma:
    """The clusters' integrals. Each has a statistic for T, for its D's and for theta."""

    def __init__(self, rows: Rows, edges: Edges, exog: Array) -> None:
        self.edges, self.exog, self.weights = edges, exog, rows.case_weights
        self.clusters, self.count = rows.clusters, int(rows.clusters.max()) + 1
        self.cluster_weights = np.zeros(self.count)
        self.cluster_weights[self.clusters] = self.weights
        bounded = np.flatnonzero(edges.high < edges.count)
        self.bounded = bounded[np.argsort(self.clusters[bounded], kind="stable")]
        self.factors = Segments(np.bincount(self.clusters[bounded], minlength=self.count) + 1)
        self.is_bounded = self.factors.rank > 0
        # Exponential times, whose rates are T and the D's, censored on either side of one.
        upper = np.where(self.is_bounded, 1.0, np.inf)
        factors = Rows(1.0 - self.is_bounded, self.is_bounded, np.zeros((0, len(upper))), upper)
        family = ProportionalHazards(Exponential())
        self.integral = ClusterIntegral(factors, self.factors, family, LogGammaDensity())

    def _rates(self, before: Array, within: Array) -> Array:
        rates = np.empty(self.factors.length)
        rates[self.factors.starts] = np.maximum(sum_by(self.clusters, before, self.count), 1e-200)
        rates[self.is_bounded] = within[self.bounded]
        return rates

    def posterior(self, low: Array, high: Array, width: Array, theta: float) -> EffectDistribution:
        """Return the distribution of each cluster's log frailty."""
        if theta == 0:
            return GammaEffects(np.ones(self.count), np.zeros(self.count))
        before, _, within = cumulative_hazards(low, high, width)
        return grid_effects(self.integral, np.log(self._rates(before, within)), _NONE, theta**0.5)

    def _near_zero(self, plain: Terms, theta: float) -> Terms:
        first = sum_by(self.clusters, plain.low + plain.high, self.count)
        second = sum_by(self.clusters, plain.on_low + plain.on_high, self.count)
        score = (first * first / self.cluster_weights - first - second) / 2
        information = score * score / self.cluster_weights
        value = plain.value + theta * float(score.sum())
        return replace(plain, value=value, theta_score=score, theta_information=information)

    def _alike(self, batch: Batch) -> Iterator[tuple[Array, Array]]:
        """Yield the positions in the batch of clusters of one size, and their factors' numbers."""
        sizes = self.factors.sizes[batch.clusters]
        for size in np.unique(sizes):
            some = np.flatnonzero(sizes == size)
            yield some, self.factors.starts[batch.clusters[some], None] + np.arange(size)

    def terms(self, low: Array, high: Array, width: Array, theta: float) -> Terms:
        """Integrate, given each row's levels with its linear predictor added."""
        if theta < NEGLIGIBLE:
            is_open = self.edges.high == self.edges.count
            return self._near_zero(
                proportional_hazards(low, high, width, is_open, self.weights), theta
            )
        hazards = before, _, within = cumulative_hazards(low, high, width)
        rates, scale, n = self._rates(before, within), theta**0.5, self.factors.length
        # The score of a small theta weights the tails heavily.
        limits = FOR_INTEGRAL if theta > 0.05 else FOR_INTEGRAL._replace(fall=40.0)
        means, curvature, value = np.empty(n + self.count), np.empty(n), 0.0
        blocks: list[tuple[Array, ...]] = []
        for batch in self.integral.batches(np.log(rates), _NONE, scale, limits):
            value += float(self.cluster_weights[batch.clusters] @ batch.log_integral)
            for some, factors in self._alike(batch):
                w, mass = scale * batch.z[some, None], batch.posterior[some, None]
                excess = np.expm1(w)
                u = np.exp(w)
                odds = u / np.expm1(np.minimum(u * rates[factors[:, 1:], None], 300.0))
                curvature[factors[:, 1:]] = np.sum(odds * (u + odds) * mass, axis=2)
                scores = np.concatenate([-u, odds, (excess - w) / theta**2], axis=1)
                own = np.column_stack([factors, n + batch.clusters[some]])
                means[own] = np.sum(scores * mass, axis=2)
                scores -= means[own][:, :, None]
                scores *= np.sqrt(mass * self.cluster_weights[batch.clusters[some], None, None])
                blocks.append((batch.clusters[some], own, scores))
        by_row = np.zeros((2, len(low)))
        by_row[:, self.bounded] = means[:n][self.is_bounded], curvature[self.is_bounded]
        survived = -means[self.factors.starts][self.clusters]
        parts = from_moments(hazards, self.weights * survived, *self.weights * by_row)
        first, second = LogGammaDensity().constant_derivatives(theta)
        score = self.cluster_weights * (means[n:] + first)
        information = self.cluster_weights * (2 * means[n:] / theta - second)
        return Terms(value, *parts, score, information, self._spread(hazards, blocks))

    def _spread(
        self, hazards: tuple[Array, ...], blocks: list[tuple[Array, ...]]
    ) -> ScoreCovariance:
        (before, after, within), edges, bounded = hazards, self.edges, self.bounded
        n, of_total = self.factors.length, self.factors.starts[self.clusters]
        own = np.flatnonzero(self.is_bounded)
        statistics = np.hstack(
            [[of_total, edges.low], [own, edges.low[bounded]], [own, edges.high[bounded]]]
        )
        by_edge = np.concatenate([before, -before[bounded], after[bounded]])
        by_params = np.zeros((n + self.count, len(self.exog) + 1))
        by_params[self.factors.starts, :-1] = sum_by(
            self.clusters, self.exog * before, self.count
        ).T
        by_params[own, :-1] = (self.exog[:, bounded] * within[bounded]).T
        by_params[n:, -1] = 1.0
        lefts, rights, clusters = [], [], []
        for some, numbers, root in blocks:
            # A small cluster's covariance is smaller than its square root over the nodes.
            _, size, nodes = root.shape
            if size <= nodes:
                left, right = (
                    root @ root.swapaxes(1, 2),
                    (np.ones(numbers.size), numbers.ravel(), 1),
                )
            else:
                left = root.swapaxes(1, 2)
            columns = np.broadcast_to(numbers[:, None], left.shape).ravel()
            lefts.append((left.ravel(), columns, size))
            rights.append(right if size <= nodes else lefts[-1])
            clusters.append(some.repeat(left.shape[1]))
        first, second = (_stacked(parts, len(by_params)) for parts in (lefts, rights))
        return ScoreCovariance(
            statistics, by_edge, by_params, first, second, np.concatenate(clusters)
        )


def _stacked(parts: list[tuple[Array, Array, int]], width: int) -> sparse.csr_matrix:
    """Join blocks of rows, each given as its values, their columns and how many a row has."""
    values, columns = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    sizes = np.concatenate([np.full(len(own) // size, size) for own, _, size in parts])
    pointers = np.append(0, np.cumsum(sizes))
    return sparse.csr_matrix((values, columns, pointers), shape=(len(sizes), width))
