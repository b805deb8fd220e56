"""Proportional hazards of rows that share their effects, pooled into cells.

Such rows matter to an integral only through their events D and their cumulative hazard H, as one
Poisson count with the predictor log H. Its covariates are the derivatives of log H.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, weighted_gram
from ..frailty.random_effect import ClusterDerivatives
from ..parametric.baselines import Exponential
from ..parametric.family import RowFunction, RowTerms
from ..parametric.hazards import ProportionalHazards
from ..rows import Rows
from ..segments import Segments


class PoissonCounts(ProportionalHazards):
    """The family of the cells, whose ``status`` counts their events."""

    def __init__(self) -> None:
        super().__init__(Exponential())

    def bind(self, rows: Rows) -> RowFunction:
        events = rows.status[:, None]

        def terms(eta: Array, ancillary: Array) -> RowTerms:
            second, none = -np.exp(eta), np.zeros((0, *eta.shape))
            return RowTerms(
                events * eta + second, events + second, second, none, none, lambda _: np.eye(0)
            )

        return terms


class PooledHazards:
    """Exact and right-censored rows, sorted into ``cells``, which are sorted into ``clusters``."""

    def __init__(
        self, rows: Rows, family: ProportionalHazards, cells: Segments, clusters: Segments
    ) -> None:
        self.cells, self.clusters, self._status = cells, clusters, 1.0 * rows.status
        self.exposure, self.hazard = family.log_exposure(rows), family.log_hazard(rows)
        self.events, self._weights = cells.sum(self._status), rows.case_weights
        self.rows = Rows(np.ones(cells.count), self.events, np.zeros((0, cells.count)))

    def at(self, eta: Array, ancillary: Array) -> Pooled:
        """Pool at these predictors."""
        return Pooled(self, eta, ancillary)


class Pooled:
    """The cells' predictors ``eta``, and what each cluster's log-likelihood has besides theirs."""

    def __init__(self, pool: PooledHazards, eta: Array, ancillary: Array) -> None:
        self._pool, self._exposure = pool, pool.exposure(ancillary)
        self._hazard, self._cumhaz = pool.hazard(ancillary), np.exp(eta + self._exposure.value)
        self._total = np.maximum(pool.cells.sum(self._cumhaz), 1e-300)
        self.eta = np.log(self._total)
        own = pool.cells.sum(pool._status * (eta + self._hazard.value)) - pool.events * self.eta
        self.rest = pool.clusters.sum(own)

    def covariates(self, exog: Array) -> Array:
        """Differentiate the cells' predictors by the coefficients and the ancillaries."""
        slopes = np.vstack([exog, self._exposure.gradient]) * self._cumhaz
        return self._pool.cells.sum(slopes) / self._total

    def completed(self, found: ClusterDerivatives, exog: Array, means: Array) -> ClusterDerivatives:
        """Turn the cells' derivatives, for the covariates ``means``, into those of the rows."""
        pool, p, k = self._pool, len(exog), len(means)
        expected = pool._weights[pool.cells.starts] * (pool.events - found.d_eta)
        by_row = self._cumhaz * pool.cells.repeat(expected / self._total)
        found.hessian[:k, :k] += weighted_gram(means, expected)
        found.hessian[:k, :k] -= weighted_gram(np.vstack([exog, self._exposure.gradient]), by_row)
        found.hessian[p:k, p:k] += self._hazard.curvature(pool._weights * pool._status)
        found.hessian[p:k, p:k] -= self._exposure.curvature(by_row)
        observed = pool.cells.sum(np.vstack([exog, self._hazard.gradient]) * pool._status)
        found.scores[:k] += pool.clusters.sum(observed - pool.events * means)
        return found._replace(values=found.values + self.rest)
