"""A shared frailty with an unspecified baseline, by full marginal likelihood.

The baseline has a jump h = exp(a) for each of the ``EfronTerms``. The jumps are profiled out, so
the optimiser sees only the coefficients and theta. Their information K is never stored:
multiplying by it takes two passes over the rows, and conjugate gradients need nothing else.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, weighted_gram
from ..effects import EffectDistribution
from ..frailty.distributions import FrailtyDistribution
from ..optimise.jumps import Jumps, LastSolution, maximise_jumps
from ..optimise.likelihood import Evaluation, Likelihood
from ..optimise.newton import maximise
from ..risk_sets import RiskSets
from ..rows import Rows
from ..segments import sum_by
from ..small_sample import ClusterInformation
from .cluster_information import cox_information
from .partial import PartialLikelihood
from .scaled_risks import ScaledRiskSets, scaled_risks


class FrailtyPartial(Likelihood):
    """The likelihood maximised over the jumps. At theta = 0 it is the partial likelihood."""

    _remembers = False
    _last: LastSolution | None = None

    def __init__(self, rows: Rows, ties: str, distribution: FrailtyDistribution) -> None:
        self.distribution = distribution
        sets = self.sets = RiskSets.of(rows)
        self.partial = PartialLikelihood(rows, sets, ties)
        self.space = self.partial.space.with_variance(distribution.upper)
        self.terms = self.partial.efron_terms

        # A cluster that is never at risk at an event time adds nothing, and is left out.
        self.n_clusters = int(rows.clusters.max()) + 1
        is_present = np.bincount(rows.clusters[sets.order], minlength=self.n_clusters) > 0
        self.present = np.flatnonzero(is_present)
        self.cluster = (np.cumsum(is_present) - 1)[rows.clusters[sets.order]]
        self.events = np.bincount(self.cluster[: sets.n_events], minlength=len(self.present))
        self.weights = np.empty(len(self.present))
        self.weights[self.cluster] = rows.case_weights[sets.order]

    def by_cluster(self, values: Array) -> Array:
        """Sum values of the rows within the clusters that are present."""
        return sum_by(self.cluster, values, len(self.present))

    def start(self) -> Array:
        fit = maximise(self.partial, tol=1e-3)
        beta = fit.params if fit.outcome == "converged" else self.partial.start()
        return np.append(beta, self.distribution.start)

    def for_search(self) -> FrailtyPartial:
        other = copy(self)
        other._remembers = True
        return other

    def at(self, params: Array) -> BaselineJumps | None:
        """Maximise over the jumps by Newton's method, from those at theta = 0. None on failure."""
        make, first = self.jumps_at(params[:-1], float(params[-1]))
        return maximise_jumps(make, first, self.terms.term_weights)

    def jumps_at(
        self, coefficients: Array, theta: float
    ) -> tuple[Callable[[Array], BaselineJumps], Array]:
        """Return the likelihood as a function of the log jumps, and its maximum at theta = 0."""
        model = copy(self)
        model.sets, risk, eta = scaled_risks(self.sets, self.partial.log_risks(coefficients))
        model.terms, observed = self.terms.over(model.sets), self.terms.term_weights
        first = np.log(observed / model.terms.at_risk(risk * self.weights[self.cluster]))
        return partial(BaselineJumps, model, eta, risk, theta), first

    def solved(self, params: Array) -> BaselineJumps:
        """Return the maximising jumps, at parameters where they are known to exist."""
        with np.errstate(all="ignore"):
            jumps = self.at(params)
        if jumps is None:
            raise ArithmeticError("The baseline hazard has no estimate at these parameters.")
        return jumps

    def evaluate(self, params: Array) -> Evaluation:
        make, first = self.jumps_at(params[:-1], float(params[-1]))
        guess = None
        if self._last is not None and params[-1] > 0:
            first, guess = self._last.extrapolated(params, first)
        jumps = maximise_jumps(make, first, self.terms.term_weights)
        if jumps is None:
            return Evaluation.impossible(len(params))
        # The solver's error is relative to the largest covariate, which may far exceed the rest.
        tolerance = 1e-5 if (np.abs(params[:-1]) < 20).all() else 1e-10
        profiled = ProfileDerivatives(jumps, tolerance=tolerance, start=guess)
        if self._remembers and jumps.model.sets is self.sets:
            self._last = LastSolution(params, jumps.logs, profiled.sensitivity)
        return Evaluation(jumps.value, profiled.gradient, -profiled.information)

    def scores(self, params: Array) -> Array:
        return ProfileDerivatives(self.solved(params)).scores()

    def cluster_information(
        self, params: Array, groups: Array | None, factors: Sequence[Array | float] = (1.0,)
    ) -> ClusterInformation:
        """Return the Cox model's at the posterior mean frailties, less what those absorb."""
        jumps, plain = self.solved(params), self.partial
        mean, dispersion = -jumps.marginal.d_h, np.zeros(self.n_clusters)
        dispersion[self.present] = jumps.marginal.d_hh / mean**2 / self.weights
        eta = plain.log_risks(params[:-1]) + np.log(mean)[self.cluster]
        sums, clusters = plain.breslow_sums(eta, plain.exog), plain.rows.clusters
        cox = cox_information(sums, clusters, groups, factors, dispersion)
        k = cox.size
        with_theta = np.insert(np.insert(cox.matrices, k, 0.0, axis=0), k, 0.0, axis=1)
        return replace(cox, matrices=with_theta).with_dependence([k])

    def posterior(self, params: Array) -> EffectDistribution:
        jumps = self.solved(params)
        events, total = np.zeros(self.n_clusters, np.intp), np.zeros(self.n_clusters)
        events[self.present], total[self.present] = self.events, jumps.cluster_cumhaz
        return self.distribution.posterior(events, total, jumps.theta)


class BaselineJumps(Jumps):
    """The likelihood at given log jumps. Rows are in the risk sets' order.

    The events' log risks, the risks and the jumps are on the scales of the model's risk sets.
    """

    def __init__(
        self, model: FrailtyPartial, event_eta: Array, risk: Array, theta: float, logs: Array
    ) -> None:
        self.model, self.risk, self.theta, self.logs = model, risk, theta, logs
        self.sizes, self.n_rows = np.exp(logs), len(risk)
        self.cluster_cumhaz = model.by_cluster(self.cumhaz)
        #: Each cluster's log-likelihood given its events and cumulative hazard, with derivatives.
        self.marginal = model.distribution.terms(model.events, self.cluster_cumhaz, theta)
        events = model.terms.event_weights @ event_eta
        jumps = model.terms.term_weights @ (logs + 1 - np.log(model.terms.term_weights))
        #: The events' log hazards, on the scale of the partial likelihood.
        self.log_hazards = float(events + jumps)
        self.value = self.log_hazards + float(model.weights @ self.marginal.value)

    @property
    def unscaled_logs(self) -> Array:
        """The log jumps for a log risk of zero."""
        sets = self.model.sets
        if isinstance(sets, ScaledRiskSets):
            return self.logs - self.model.terms.by_time.repeat(sets.levels)
        return self.logs

    @property
    def cumhaz(self) -> Array:
        """Each row's cumulative hazard at a frailty of one."""
        return self.risk * self.model.terms.exposure(self.sizes)

    @cached_property
    def mean_risk(self) -> Array:
        """Each row's weight times its risk times its cluster's posterior mean frailty."""
        return self.risk * (-self.model.weights * self.marginal.d_h)[self.model.cluster]

    @cached_property
    def expected(self) -> Array:
        """The expected events of each term: K's diagonal if the frailties were known."""
        return self.sizes * self.model.terms.at_risk(self.mean_risk)

    def times_jacobian(self, by_cluster: Array) -> Array:
        """Multiply by dH / da, for the clusters' cumulative hazards H: clusters to terms."""
        model = self.model
        return self.sizes * model.terms.at_risk(by_cluster.take(model.cluster, axis=-1) * self.risk)

    def times_information(self, vectors: Array) -> Array:
        """Multiply each row by K."""
        model = self.model
        change = model.by_cluster(model.terms.exposure(self.sizes * vectors) * self.risk)
        change *= model.weights * self.marginal.d_hh
        return self.expected * vectors - self.times_jacobian(change)

    def residuals(self, vectors: Array) -> Array:
        """Sum each row's events less its expected events over the terms, times each vector."""
        terms, sets = self.model.terms, self.model.sets
        by_row = -terms.exposure(self.sizes * vectors) * self.mean_risk
        averaged = sets.ties.repeat(terms.by_time.sum(vectors) / terms.by_time.sizes)
        by_row[:, : sets.n_events] += averaged * terms.event_weights
        return by_row


class ProfileDerivatives:
    """Derivatives of the profile log-likelihood, by the coefficients and then theta.

    With ``trend``, a function of time at each term, they are also by the coefficients of the
    covariates times that function, at zero. Those come before theta.

    With ``recentre``, covariates are centred for each scale of the risks, so that an outlier costs
    no precision. That changes ``d_cumhaz`` and ``sensitivity`` only. ``start`` is a guess at the
    latter.
    """

    def __init__(
        self,
        jumps: BaselineJumps,
        trend: Array | None = None,
        tolerance: float = 1e-9,
        recentre: bool = True,
        start: Array | None = None,
    ) -> None:
        self.jumps, self.model = jumps, jumps.model
        model, marginal, exog = jumps.model, jumps.marginal, jumps.model.partial.exog
        self.factors = [np.ones(len(jumps.sizes))] + ([] if trend is None else [trend])
        #: Masks of the event times, each with the covariates as they are centred there.
        self.bands = [(np.ones(model.sets.count, dtype=bool), exog)]
        if recentre and isinstance(model.sets, ScaledRiskSets) and len(model.sets.bands) <= 16:
            self.bands = [(b.times, exog - exog[:, b.reference]) for b in model.sets.bands]
        k = len(exog) * len(self.factors)
        #: The gradient of each cluster's cumulative hazard: (coefficients, clusters).
        self.d_cumhaz = np.zeros((k, len(model.present)))
        cross, own = np.zeros((k + 1, len(jumps.sizes))), np.zeros((k, k))
        for times, centred in self.bands:
            self._add_band(jumps.sizes * model.terms.by_time.repeat(times), centred, cross, own)
        variance, mixed = model.weights * marginal.d_hh, model.weights * marginal.d_h_theta
        for j in range(k):
            cross[j] -= jumps.times_jacobian(self.d_cumhaz[j] * variance)
        # The stable distribution's derivative by theta can be infinite at zero.
        is_finite = np.isfinite(mixed).all()
        cross[-1] = -jumps.times_jacobian(mixed) if is_finite else 0.0
        #: Minus the log jumps' derivatives, K^-1 times the cross information: (parameters, terms).
        self.sensitivity, lost = jumps.profile_out(cross, tolerance, start)

        side = -(self.d_cumhaz @ mixed)[:, None]
        corner = -np.atleast_2d(model.weights @ marginal.d_theta2)
        direct = np.block([[own - weighted_gram(self.d_cumhaz, variance), side], [side.T, corner]])
        self.information = direct - lost

    def _add_band(self, sizes: Array, exog: Array, cross: Array, own: Array) -> None:
        """Add these jumps' part of ``d_cumhaz``, and of the information given frailties."""
        model, jumps, p = self.model, self.jumps, len(exog)
        for a, factor in enumerate(self.factors):
            cumhaz = jumps.risk * model.terms.exposure(sizes * factor)
            for j, x in enumerate(exog, a * p):
                self.d_cumhaz[j] += model.by_cluster(x * cumhaz)
                cross[j] += sizes * factor * model.terms.at_risk(x * jumps.mean_risk)
            for b, other in enumerate(self.factors):
                expected = jumps.mean_risk * model.terms.exposure(sizes * factor * other)
                own[a * p : a * p + p, b * p : b * p + p] += weighted_gram(exog, expected)

    def _event_terms(self) -> Array:
        """Return the events' weighted covariates, times each factor: (k - 1, events)."""
        model, sets = self.model, self.model.sets
        weights = model.terms.event_weights
        weighted = sum(
            x[:, : sets.n_events] * (weights * sets.ties.repeat(t)) for t, x in self.bands
        )
        first = model.terms.by_time.starts
        return np.vstack([weighted * sets.ties.repeat(f[first]) for f in self.factors])

    @property
    def gradient(self) -> Array:
        """The gradient, corrected to first order for the remaining error in the jumps."""
        model, marginal = self.model, self.jumps.marginal
        d_beta = self._event_terms().sum(axis=1) + self.d_cumhaz @ (model.weights * marginal.d_h)
        direct = np.append(d_beta, model.weights @ marginal.d_theta)
        return direct - self.sensitivity @ (model.terms.term_weights - self.jumps.expected)

    def scores(self) -> Array:
        """Return each cluster's efficient score, adjusted for estimating the baseline."""
        model, jumps, sets, marginal = self.model, self.jumps, self.model.sets, self.jumps.marginal
        by_row = -jumps.residuals(self.sensitivity)
        by_row[:-1, : sets.n_events] += self._event_terms()
        own = np.vstack([self.d_cumhaz * marginal.d_h, marginal.d_theta]) * model.weights
        scores = np.zeros((len(own), model.n_clusters))
        scores[:, model.present] = own + model.by_cluster(by_row)
        return scores
