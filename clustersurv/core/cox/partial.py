"""Cox's partial likelihood, under any rule for ties."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Array, weighted_gram
from ..optimise.likelihood import Evaluation, Likelihood
from ..optimise.scaling import standardise
from ..parametric.links import LOG, Link
from ..risk_sets import RiskSets
from ..rows import Rows
from ..segments import sum_by
from ..small_sample import ClusterInformation
from .cluster_information import cox_information
from .efron_terms import EfronTerms
from .exact_ties import EXACT_TIES, TiedTerms
from .risk_set_sums import RiskSetSums

TIES = ("efron", "breslow", "exact", "marginal")


class PartialLikelihood(Likelihood):
    """The product over event times of P(these rows fail | risk set, number of events)."""

    has_quick_gradient = True

    def __init__(self, rows: Rows, sets: RiskSets, ties: str, link: Link = LOG) -> None:
        self.rows, self.sets, self.ties, self.link = rows, sets, ties, link
        exog = sets.gather(rows.exog)
        self.offset = None if rows.offset is None else rows.offset[sets.order]
        # Each stratum's own centre cancels, and taking it out keeps the information accurate.
        self.centres = np.zeros((len(exog), sets.by_stratum.count))
        self.offset_centres = np.zeros(sets.by_stratum.count)
        if link == LOG:
            self.centres = self._centre(exog)
        if self.offset is not None:
            self.offset_centres = self._centre(self.offset[None])[0]
        self.exog, self.space = standardise(exog, None)
        self.weights = None if rows.weights is None else rows.weights[sets.order]
        self.tied = EXACT_TIES[ties](sets) if ties in EXACT_TIES else None
        skipped = None if self.tied is None else self.tied.skipped
        self.efron_terms = EfronTerms(sets, self.weights, ties == "efron", skipped)

    def _centre(self, columns: Array) -> Array:
        strata = self.sets.by_stratum
        if strata.count == 1:
            centres = columns.mean(axis=1, keepdims=True)
            columns -= centres
        else:
            own = self.sets.row_strata
            centres = sum_by(own, columns, strata.count) / np.bincount(own)
            columns -= centres.take(own, axis=1)
        return centres

    @property
    def has_outlier(self) -> bool:
        """Whether one row gives over a tenth of some covariate's sum of squares."""
        return bool((np.einsum("pn,pn->p", self.exog, self.exog) < 10).any())

    def start(self) -> Array:
        return np.zeros(self.space.size)

    def log_risks(self, params: Array) -> Array:
        """Return the log relative hazard of each row, in the risk sets' order."""
        return self.link.log_risk(params @ self.exog, self.offset)

    def at(self, params: Array) -> PartialTerms:
        """Return the value, residuals and information at these coefficients, computed on demand."""
        return PartialTerms(self, params)

    def evaluate(self, params: Array) -> Evaluation:
        terms = self.at(params)
        if not np.isfinite(terms.value):
            return Evaluation.impossible(len(params))
        information = terms.information()
        if self.link.power:
            information += self.link.power * weighted_gram(terms.exog, terms.martingale)
        return Evaluation(terms.value, terms.exog @ terms.martingale, -information)

    def gradient(self, params: Array) -> Array:
        if not self.has_quick_gradient:
            return super().gradient(params)
        terms = self.at(params)
        return terms.exog @ terms.martingale

    def expected_events(self, params: Array) -> Array:
        martingale = self.sets.scatter(self.at(params).martingale, len(self.rows))
        return np.maximum(self.rows.status - martingale / self.rows.case_weights, 0.0)

    def row_scores(self, params: Array) -> Array:
        return self._row_scores(self.at(params))

    def _row_scores(self, terms: PartialTerms, factor: Array | None = None) -> Array:
        return self.sets.scatter(terms.score_residuals(factor), len(self.rows))

    def scores(self, params: Array) -> Array:
        return self.cluster_scores(self.at(params))

    def cluster_scores(self, terms: PartialTerms, factor: Array | None = None) -> Array:
        """Return the scores by cluster, each event time's part being multiplied by ``factor``."""
        if self.rows.groups is None:
            return self._row_scores(terms, factor)
        groups = self.rows.groups
        return sum_by(groups[self.sets.order], terms.score_residuals(factor), groups.max() + 1)

    def breslow_sums(self, eta: Array, exog: Array) -> RiskSetSums:
        """Return the risk-set sums under Breslow's rule, whatever the likelihood's own."""
        return RiskSetSums(EfronTerms(self.sets, self.weights, efron=False), eta, exog)

    def cluster_information(
        self, params: Array, groups: Array | None, factors: Sequence[Array | float] = (1.0,)
    ) -> ClusterInformation:
        sums = self.breslow_sums(*self.link.apply(params, self.exog, self.offset))
        return cox_information(sums, self.rows.clusters, groups, factors)


class PartialTerms:
    """The partial likelihood at given coefficients. Rows are in the risk sets' order.

    It adds the exact terms of any tied times to Breslow's or Efron's terms of the other times.
    """

    def __init__(self, likelihood: PartialLikelihood, params: Array) -> None:
        self.params, self.sets, self.tied = params, likelihood.sets, likelihood.tied
        if self.tied is not None and len(self.tied.times) == 0:
            self.tied = None
        self.eta, self.exog = likelihood.link.apply(params, likelihood.exog, likelihood.offset)
        self.sums = RiskSetSums(likelihood.efron_terms, self.eta, self.exog)

    def _tied_terms(self, factor: Array) -> TiedTerms:
        assert self.tied is not None
        rows = self.tied.rows
        return self.tied.terms(self.eta[rows], self.exog[:, rows], factor[self.tied.times])

    @cached_property
    def _exact(self) -> TiedTerms:
        return self._tied_terms(np.ones(self.sets.count))

    @cached_property
    def _expected(self) -> Array:
        return self.sums.expected()

    @cached_property
    def value(self) -> float:
        """The partial log-likelihood."""
        return self.sums.value + (0.0 if self.tied is None else self._exact.value)

    @cached_property
    def martingale(self) -> Array:
        """Case weight times martingale residual, which is the derivative by each log risk."""
        d_eta = -self._expected
        d_eta[: self.sets.n_events] += self.sums.terms.event_weights
        if self.tied is not None:
            d_eta += sum_by(self.tied.rows, self._exact.d_eta, len(d_eta))
        return d_eta

    def information(self, factor: Array | None = None) -> Array:
        """Return the information, with each event time's contribution multiplied by ``factor``."""
        expected = self._expected if factor is None else self.sums.expected(factor)
        matrix = self.sums.information(expected, factor)
        if self.tied is not None:
            matrix += (self._exact if factor is None else self._tied_terms(factor)).information
        return matrix

    def score_residuals(self, factor: Array | None = None) -> Array:
        """Return each row's score residual, times its case weight: (p, rows)."""
        scores = self.sums.score_residuals(factor)
        if self.tied is not None:
            d_eta = self._exact.d_eta
            cells = self.tied.centred(self.exog[:, self.tied.rows], d_eta) * d_eta
            if factor is not None:
                cells *= self.tied.cells.repeat(factor[self.tied.times])
            scores += sum_by(self.tied.rows, cells, scores.shape[1])
        return scores

    def schoenfeld(self) -> Array:
        """Return the Schoenfeld residuals, x less its mean over the risk set: (p, events)."""
        ties, totals = self.sets.ties, self.sums.terms.event_totals
        events = self.exog[:, : self.sets.n_events]
        mean = ties.sum(events) / ties.sizes
        mean[:, totals > 0] = self.sums.expected_exog[:, totals > 0] / totals[totals > 0]
        if self.tied is not None:
            score = self.tied.cells.sum(self.exog[:, self.tied.rows] * self._exact.d_eta)
            mean[:, self.tied.times] -= score / self.tied.events
        return events - ties.repeat(mean)
