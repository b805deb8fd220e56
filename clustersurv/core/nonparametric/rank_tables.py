"""The tables of a rank test: events and numbers at risk, by group and event time."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, weighted_gram
from ..risk_sets import RiskSets
from ..rows import Rows
from ..segments import sum_by


def sum_terms(codes: Array, gain: Array, loss: Array, count: int) -> Array:
    """Sum ``gain - loss`` by code, giving exactly zero where the two cancel.

    A chi-square is a ratio, so it would magnify rounding error to a plausible value.
    """
    gains, losses = sum_by(codes, gain, count), sum_by(codes, loss, count)
    return np.where(np.abs(gains - losses) > 1e-12 * (gains + losses), gains - losses, 0.0)


class RankTables:
    """One table per event time of each stratum.

    Attributes
    ----------
    sets : the risk sets
    at_risk, failing : totals, one per table
    fractions, observed : (groups, tables), each group's fraction of those at risk, and its events
    variance_factor : the factor d (n - d) / (n - 1) of the hypergeometric covariance
    """

    def __init__(self, rows: Rows, group: Array, count: int) -> None:
        self.sets = sets = RiskSets.of(rows)
        self._group, self._weights = group[sets.order], rows.case_weights[sets.order]
        self.fractions, self.observed = sets.group_sums(self._weights, self._group, count)
        self.at_risk, self.failing = self.fractions.sum(axis=0), self.observed.sum(axis=0)
        self.fractions /= self.at_risk
        self._hazard = np.minimum(self.failing / self.at_risk, 1.0)
        survivors = self.at_risk - self.failing
        self.variance_factor = self.failing * survivors / np.maximum(self.at_risk - 1, 1)

    @property
    def informative(self) -> Array:
        """Mask of the tables with a survivor and more than one group."""
        return (self._hazard < 1) & (self.fractions.max(axis=0) < 1)

    def time_weights(self, test: str, rho: float = 0.0, gamma: float = 0.0) -> Array:
        """Return each table's weight in a test. The powers are Fleming and Harrington's."""
        if test == "gehan":
            return self.at_risk
        if test == "tarone_ware":
            return np.sqrt(self.at_risk)
        if test == "peto":
            return np.exp(self.log_survival())
        if test == "fleming_harrington":
            log_survival = self.log_survival()
            return np.exp(log_survival) ** rho * np.abs(np.expm1(log_survival)) ** gamma
        return np.ones(self.sets.count)

    def log_survival(self) -> Array:
        """Return the log of each stratum's product-limit curve just before each table."""
        by_stratum = self.sets.by_stratum
        with np.errstate(divide="ignore"):
            return by_stratum.cumsum(by_stratum.lag(np.log1p(-self._hazard)))

    def score(self, weights: Array) -> Array:
        """Return each group's weighted sum of observed less expected events."""
        return (self.observed - self.fractions * self.failing) @ weights

    def covariance(self, weights: Array) -> Array:
        """Return the hypergeometric covariance of the score."""
        matrix = -weighted_gram(self.fractions, weights**2 * self.variance_factor)
        # Rows sum to zero. That gives the diagonal without subtracting p**2 from p.
        np.fill_diagonal(matrix, 0.0)
        return matrix - np.diag(matrix.sum(axis=1))

    def cluster_scores(self, weights: Array, clusters: Array) -> Array:
        """Split the score among clusters, as (groups, clusters): sums of score residuals."""
        sets, count = self.sets, int(clusters.max()) + 1
        codes, is_event = clusters[sets.order], sets.is_event
        scores = np.empty((len(self.fractions), count))
        for j, fraction in enumerate(self.fractions):
            member = self._group == j
            contrast = weights * np.array([1 - fraction, fraction])
            event = contrast[:, sets.last] * is_event
            expected = sets.accumulate(contrast * self._hazard)
            gain, loss = np.where(member, [event[0], expected[0]], [expected[1], event[1]])
            scores[j] = sum_terms(codes, gain * self._weights, loss * self._weights, count)
        return scores

    def zelen(self) -> tuple[float, int, float]:
        """Add up the tables' own chi-squares and degrees of freedom.

        The third value is the proportion of their cells in which less than one subject is expected.
        """
        used = self.informative
        fractions, failing = self.fractions[:, used], self.failing[used]
        present = fractions > 0
        squares = (self.observed[:, used] - fractions * failing) ** 2 / self.variance_factor[used]
        margins = failing, self.at_risk[used] - failing
        sparse = np.mean([(fractions * margin)[present] < 1 for margin in margins])
        statistic = np.sum(squares[present] / fractions[present])
        return float(statistic), int(present.sum() - used.sum()), float(sparse)


def subject_scores(rows: Rows, test: str) -> Array:
    """Score each unweighted row against its stratum: high for an early event.

    The modified log-rank score is minus infinity where the product-limit curve reaches zero.
    """
    sets = RiskSets.of(rows)
    at_risk, failing = sets.sums(np.ones(len(sets.order)))
    is_event = sets.is_event
    if test == "gehan":
        return sets.scatter(is_event * at_risk[sets.last] - sets.accumulate(failing), len(rows))
    hazard = failing / at_risk
    if test == "modified_logrank":
        with np.errstate(divide="ignore"):
            hazard = -np.log1p(-hazard)
    return sets.scatter(is_event - sets.accumulate(hazard), len(rows))
