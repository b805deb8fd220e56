"""A shared frailty with an unspecified baseline, by full marginal likelihood.

Each step of the partial likelihood gets a jump h = exp(a). The jumps are profiled out, so the
optimiser sees only the coefficients and theta. Their information K is never stored: multiplying
by it takes two passes over the rows, and conjugate gradients need nothing else.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from ..arrays import Array, chunks, weighted_gram
from ..effects import EffectDistribution
from ..frailty.distributions import FrailtyDistribution, MarginalTerms
from ..optimise.likelihood import Evaluation, Likelihood
from ..optimise.newton import maximise
from ..risk_sets import RiskSets
from ..rows import Rows
from ..segments import Segments, sum_by
from .partial import PartialLikelihood
from .scaled_risks import ScaledRiskSets, scaled_risks

_MAX_JUMP_STEP = 3.0


class FrailtyPartial(Likelihood):
    """The likelihood with the jumps at their best. At theta = 0 it is the partial likelihood."""

    def __init__(self, rows: Rows, ties: str, law: FrailtyDistribution) -> None:
        self.law, self.sets = law, RiskSets.of(rows)
        sets = self.sets
        self.partial = PartialLikelihood(rows, sets, ties)
        self.space = self.partial.space.with_variance(law.upper)

        self.steps = sets.ties if ties == "efron" else Segments(np.ones(sets.count, np.intp))
        self.mass = self.steps.repeat(self.partial.layout.mass / self.steps.sizes)
        tied = self.steps.length > sets.count
        self.fraction = self.steps.rank / self.steps.repeat(self.steps.sizes) if tied else None

        # A cluster that is never at risk at an event time adds nothing, and is left out.
        self.n_clusters = int(rows.clusters.max()) + 1
        is_present = np.bincount(rows.clusters[sets.order], minlength=self.n_clusters) > 0
        self.present = np.flatnonzero(is_present)
        self.cluster = (np.cumsum(is_present) - 1)[rows.clusters[sets.order]]
        self.events = np.bincount(self.cluster[: sets.n_events], minlength=len(self.present))
        self.weights = np.empty(len(self.present))
        self.weights[self.cluster] = rows.case_weights[sets.order]

    def exposure(self, jumps: Array) -> Array:
        """Sum values of the steps over each row's time at risk."""
        total = self.sets.accumulate(self.steps.sum(jumps))
        if self.fraction is not None:
            efron_correction = self.steps.sum(jumps * self.fraction)
            total[..., : self.sets.n_events] -= self.sets.at_own_time(efron_correction)
        return total

    def at_risk(self, values: Array) -> Array:
        """Sum values of the rows over each step's risk set: the transpose of ``exposure``."""
        total, failing = self.sets.sums(values)
        if self.fraction is None:
            return total
        return self.steps.repeat(total) - self.fraction * self.steps.repeat(failing)

    def by_cluster(self, values: Array) -> Array:
        """Sum values of the rows within the clusters that are present."""
        return sum_by(self.cluster, values, len(self.present))

    def start(self) -> Array:
        plain = maximise(self.partial, tol=1e-3)
        beta = plain.params if plain.outcome == "converged" else self.partial.start()
        return np.append(beta, self.law.start)

    def at(self, params: Array) -> BaselineJumps | None:
        """Find the best jumps by Newton's method, from those without frailty. None if it fails."""
        eta = self.partial.link.log_risk(params[:-1] @ self.partial.exog, self.partial.offset)
        model, theta = copy(self), float(params[-1])
        model.sets, risk, eta = scaled_risks(self.sets, eta)
        first = np.log(self.mass / model.at_risk(risk * self.weights[self.cluster]))
        here = BaselineJumps(model, eta, risk, theta, first)
        for _ in range(200):
            if not np.isfinite(here.value):
                return None
            gradient = self.mass - here.diagonal
            rough = float(gradient @ (gradient / here.diagonal))
            step = here.solve(gradient[None], np.clip(rough / len(gradient), 1e-8, 1e-2) ** 0.5)[0]
            if gradient @ step < 1e-15 * self.mass.mean():
                return here
            step *= min(1.0, _MAX_JUMP_STEP / np.abs(step).max())
            for _ in range(30):
                there = BaselineJumps(model, eta, risk, theta, here.logs + step)
                if there.value >= here.value - 1e-12 * (1 + abs(here.value)):
                    break
                step /= 2
            here = there
        return None

    def solved(self, params: Array) -> BaselineJumps:
        """Return the best jumps at parameters that are known to have them."""
        with np.errstate(all="ignore"):
            jumps = self.at(params)
        if jumps is None:
            raise ArithmeticError("The baseline hazard has no estimate at these parameters.")
        return jumps

    def evaluate(self, params: Array) -> Evaluation:
        jumps = self.at(params)
        if jumps is None:
            return Evaluation.impossible(len(params))
        # The solver's error is relative to the largest covariate, which may dwarf the rest.
        profiled = ProfileDerivatives(
            jumps, tolerance=1e-5 if (np.abs(params[:-1]) < 20).all() else 1e-10
        )
        return Evaluation(jumps.value, profiled.gradient, -profiled.information)

    def scores(self, params: Array) -> Array:
        return ProfileDerivatives(self.solved(params)).scores()

    def posterior(self, params: Array) -> EffectDistribution:
        jumps = self.solved(params)
        events, total = np.zeros(self.n_clusters, np.intp), np.zeros(self.n_clusters)
        events[self.present], total[self.present] = self.events, jumps.total
        return self.law.posterior(events, total, jumps.theta)


class BaselineJumps:
    """The likelihood at given log jumps. Rows are in the risk sets' order.

    The events' log risks, the risks and the jumps are on the scales of the model's risk sets.
    """

    def __init__(
        self, model: FrailtyPartial, event_eta: Array, risk: Array, theta: float, logs: Array
    ) -> None:
        self.model, self.risk, self.theta, self.logs = model, risk, theta, logs
        self.sizes = np.exp(logs)
        self.total = model.by_cluster(self.cumhaz)
        self.law: MarginalTerms = model.law.terms(model.events, self.total, theta)
        events = model.partial.layout.event_weights @ event_eta
        jumps = model.mass @ (logs + 1 - np.log(model.mass))
        self.value = float(events + jumps + model.weights @ self.law.value)

    @property
    def unscaled_logs(self) -> Array:
        """The log jumps for a log risk of zero."""
        sets = self.model.sets
        if isinstance(sets, ScaledRiskSets):
            return self.logs - self.model.steps.repeat(sets.levels)
        return self.logs

    @property
    def cumhaz(self) -> Array:
        """Each row's cumulative hazard at a frailty of one."""
        return self.risk * self.model.exposure(self.sizes)

    @cached_property
    def mean_risk(self) -> Array:
        """Each row's weight times its risk times its cluster's posterior mean frailty."""
        return self.risk * (-self.model.weights * self.law.d_h)[self.model.cluster]

    @cached_property
    def diagonal(self) -> Array:
        """The events expected at each step, which is K's diagonal but for the frailty."""
        return self.sizes * self.model.at_risk(self.mean_risk)

    def spread(self, by_cluster: Array) -> Array:
        """Multiply by the derivatives of the clusters' total hazards by the log jumps."""
        model = self.model
        return self.sizes * model.at_risk(by_cluster.take(model.cluster, axis=-1) * self.risk)

    def times_information(self, vectors: Array) -> Array:
        """Multiply each row by K."""
        model = self.model
        moved = model.by_cluster(model.exposure(self.sizes * vectors) * self.risk)
        return self.diagonal * vectors - self.spread(moved * (model.weights * self.law.d_hh))

    def solve(self, right: Array, tolerance: float) -> Array:
        """Solve K z = b for each row b, by conjugate gradients scaled by the diagonal."""
        solution = np.empty(right.shape)
        for some in chunks(len(right), len(self.risk)):
            solution[some] = self._solve(right[some], tolerance)
        return solution

    def _solve(self, right: Array, tolerance: float) -> Array:
        direction, residual = right / self.diagonal, right.copy()
        if self.theta == 0:
            return direction
        solution, size = np.zeros(right.shape), np.einsum("ks,ks->k", residual, direction)
        enough = tolerance**2 * size
        live = size > enough
        for iteration in range(1000):
            if not live.any():
                break
            image = self.times_information(direction)
            curvature = np.einsum("ks,ks->k", direction, image)
            if iteration == 0:
                # Where K is not positive, as the stable law can make it, go plainly uphill.
                solution += direction * (curvature <= 0)[:, None]
            live &= curvature > 0
            length = np.where(live, size / np.where(live, curvature, 1.0), 0.0)[:, None]
            solution += length * direction
            residual -= length * image
            scaled, before = residual / self.diagonal, np.where(live, size, 1.0)
            size = np.einsum("ks,ks->k", residual, scaled)
            live &= size > enough
            direction = scaled + (live * size / before)[:, None] * direction
        return solution


class ProfileDerivatives:
    """Derivatives with the jumps profiled out, by the coefficients and then theta.

    With ``trend``, a function of time at each step, they are also by the coefficients of the
    covariates times that function, at zero. Those come before theta.

    With ``recentre``, covariates are taken from a centre for each scale of the risks, which keeps
    the digits that an outlier would take. That changes ``slopes`` and ``response`` only.
    """

    def __init__(
        self,
        jumps: BaselineJumps,
        trend: Array | None = None,
        tolerance: float = 1e-9,
        recentre: bool = True,
    ) -> None:
        self.jumps, self.model = jumps, jumps.model
        model, law, exog = jumps.model, jumps.law, jumps.model.partial.exog
        self.factors = [np.ones(len(jumps.sizes))] + ([] if trend is None else [trend])
        #: Masks of the event times, each with the covariates as they are centred there.
        self.bands = [(np.ones(model.sets.count, dtype=bool), exog)]
        if recentre and isinstance(model.sets, ScaledRiskSets) and len(model.sets.bands) <= 16:
            self.bands = [(b.times, exog - exog[:, b.reference]) for b in model.sets.bands]
        k = len(exog) * len(self.factors)
        #: The derivatives of each cluster's total hazard.
        self.slopes = np.zeros((k, len(model.present)))
        cross, own = np.zeros((k + 1, len(jumps.sizes))), np.zeros((k, k))
        for times, centred in self.bands:
            self._add_band(jumps.sizes * model.steps.repeat(times), centred, cross, own)
        variance, mixed = model.weights * law.d_hh, model.weights * law.d_h_theta
        for j in range(k):
            cross[j] -= jumps.spread(self.slopes[j] * variance)
        # The stable law's derivative by theta can be infinite at zero.
        is_finite = np.isfinite(mixed).all()
        cross[-1] = -jumps.spread(mixed) if is_finite else 0.0
        #: How far each log jump falls as each parameter rises: K^-1 times the cross information.
        self.response = jumps.solve(cross, tolerance)

        side = -(self.slopes @ mixed)[:, None]
        corner = -np.atleast_2d(model.weights @ law.d_theta2)
        plain = np.block([[own - weighted_gram(self.slopes, variance), side], [side.T, corner]])
        # This form errs only by the square of the solver's error.
        explained = 2 * cross @ self.response.T
        for some in chunks(len(cross), len(jumps.risk)):
            explained[some] -= jumps.times_information(self.response[some]) @ self.response.T
        self.information = plain - (explained + explained.T) / 2

    def _add_band(self, sizes: Array, exog: Array, cross: Array, own: Array) -> None:
        """Add these jumps' terms to the slopes, and to the information at fixed frailties."""
        model, jumps, p = self.model, self.jumps, len(exog)
        for a, factor in enumerate(self.factors):
            cumhaz = jumps.risk * model.exposure(sizes * factor)
            for j, x in enumerate(exog, a * p):
                self.slopes[j] += model.by_cluster(x * cumhaz)
                cross[j] += sizes * factor * model.at_risk(x * jumps.mean_risk)
            for b, other in enumerate(self.factors):
                expected = jumps.mean_risk * model.exposure(sizes * factor * other)
                own[a * p : a * p + p, b * p : b * p + p] += weighted_gram(exog, expected)

    def _event_terms(self) -> Array:
        """Return the events' weighted covariates, times each factor: (k - 1, events)."""
        model, sets = self.model, self.model.sets
        weights = model.partial.layout.event_weights
        weighted = sum(
            x[:, : sets.n_events] * (weights * sets.ties.repeat(t)) for t, x in self.bands
        )
        return np.vstack([weighted * sets.ties.repeat(f[model.steps.starts]) for f in self.factors])

    @property
    def gradient(self) -> Array:
        """The gradient, allowing for what little the jumps still fall short."""
        model, law = self.model, self.jumps.law
        coefficients = self._event_terms().sum(axis=1) + self.slopes @ (model.weights * law.d_h)
        plain = np.append(coefficients, model.weights @ law.d_theta)
        return plain - self.response @ (model.mass - self.jumps.diagonal)

    def scores(self) -> Array:
        """Return each cluster's share of the gradient, less what the jumps take of it."""
        model, jumps, sets = self.model, self.jumps, self.model.sets
        by_row = model.exposure(jumps.sizes * self.response) * jumps.mean_risk
        averaged = sets.ties.repeat(model.steps.sum(self.response) / model.steps.sizes)
        by_row[:, : sets.n_events] -= averaged * model.partial.layout.event_weights
        by_row[:-1, : sets.n_events] += self._event_terms()
        own = np.vstack([self.slopes * jumps.law.d_h, jumps.law.d_theta]) * model.weights
        scores = np.zeros((len(own), model.n_clusters))
        scores[:, model.present] = own + model.by_cluster(by_row)
        return scores
